-- An outbox table of format 1, dumped by sqlite3. Every release must open it: never edit it.
BEGIN TRANSACTION;
CREATE TABLE airlock_outbox (
	id INTEGER NOT NULL,
	version SMALLINT NOT NULL,
	delivery_id VARCHAR(36) NOT NULL,
	chain VARCHAR(36) NOT NULL,
	position INTEGER NOT NULL,
	task TEXT NOT NULL,
	payload TEXT NOT NULL,
	created_at DOUBLE NOT NULL,
	due_at DOUBLE,
	attempts INTEGER NOT NULL,
	owner VARCHAR(36),
	lapsed BOOLEAN NOT NULL,
	dead_at DOUBLE,
	error TEXT,
	PRIMARY KEY (id)
);
INSERT INTO "airlock_outbox" VALUES(1,1,'f3fcf94d-0916-4de7-b14c-de784ddb6a02','d7e9b54b1efe45e88d14c07a5659e6b9',0,'shop.send','{"name":"dead"}',1700000000.0,NULL,1,NULL,0,1700000001.0,'ValueError: boom');
INSERT INTO "airlock_outbox" VALUES(2,1,'e0a9c9e3-8899-4c81-998e-561042d47a6f','46ed2f1b505a4b29b60116e6f0957028',0,'shop.send','{"args":[null,true,0,{"$":"int","v":"-0x8000000000000000"},{"$":"int","v":"0x1d6329f1c35ca4bfabb9f5610000000000"},1.5,-0.0,{"$":"float","v":"nan"},{"$":"float","v":"-inf"},"","Zo\u00eb \u6ce8\u6587 \ud83c\udf89","nul\u0000here","''\"\\;--%s:name",{"$":"bytes","v":"AP8="},{"$":"tuple","v":[]},{"$":"tuple","v":[1,{"$":"tuple","v":[2,[3]]}]},{"$":"dict","v":[[1,"a"],["1","b"],[{"$":"tuple","v":[2,3]},null]]},{"$":"dict","v":[["$","tuple"],["v",[]]]},{"$":"decimal","v":"19.990"},{"$":"uuid","v":"00000000-0000-0000-0000-000000000007"},{"$":"date","v":"2024-02-29"},{"$":"time","v":["01:02:03",null,0]},{"$":"timedelta","v":[-1,2,3]},{"$":"datetime","v":["2024-01-02T03:04:05.000006",null,0]},{"$":"datetime","v":["2024-01-02T00:00:00+00:00",null,0]},{"$":"datetime","v":["2024-01-02T00:00:00+05:30",null,0]},{"$":"datetime","v":["2024-10-27T02:30:00+01:00","Europe/Berlin",1]}],"kwargs":{"to":"ada"},"options":{"q":1},"name":"first","origin":"o"}',1700000000.0,1700000000.0,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(3,1,'b896da02-67b5-49ed-a9a9-51c55a4e24b3','46ed2f1b505a4b29b60116e6f0957028',1,'shop.send','{"name":"second"}',1700000000.0,NULL,0,NULL,0,NULL,NULL);
CREATE INDEX airlock_outbox_chain ON airlock_outbox (chain, position);
CREATE INDEX airlock_outbox_due ON airlock_outbox (due_at) WHERE due_at IS NOT NULL;
COMMIT;
