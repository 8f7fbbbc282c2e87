-- An outbox table of format 2, dumped by sqlite3. Every release must open it: never edit it.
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
INSERT INTO "airlock_outbox" VALUES(-6688553628961526807,2,'b60aedbf-2314-4eb0-b3f8-97dbbb49d2d2','5e152dc95b1841a7ab2c49ac95433aca',1,'shop.send','{"format":2,"args":["dead"],"once":"dead"}',1.79764572286999678614e+09,NULL,1,NULL,0,1.79764572289099836344e+09,'GiveUp: no such address');
INSERT INTO "airlock_outbox" VALUES(-3751816768625629817,2,'5ac5dae2-d6fa-481c-91c9-5567a1c08965','5ac5dae2-d6fa-481c-91c9-5567a1c08965',-1,'shop.send','',1.79764572286999678614e+09,4.95124572288898658761e+09,1,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697345,2,'21f9333c-6291-4955-a1c1-04d453a6027f','3c2ee320643e48f6aa75b3012a06f13f',3,'shop.send','{"format":2,"args":["keyed"],"hints":{"app":"shop","link":"https://shop.example/eu"},"once":"pending"}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697344,1,'4a100be0-95c5-456f-a2b7-ab51c9aaeb6c','3c2ee320643e48f6aa75b3012a06f13f',0,'shop.send','{"args":["hints only"],"options":{"$":"dict","v":[],"hints":{"app":"shop","link":"https://shop.example/eu"}}}',1.79764572292298364635e+09,1.79764572292298364635e+09,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697343,1,'13142374-c682-43a2-8cfd-3d18c64809c3','3c2ee320643e48f6aa75b3012a06f13f',1,'dump.known','{"args":["held, in format 1"],"options":{"$":"dict","v":[["task_id","1"]],"hints":{"app":"shop","link":"https://shop.example/eu"},"held":{"by":"celery"}}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697342,2,'ae3b91ac-fde4-4ae8-8e1b-7b9d69b13e2c','3c2ee320643e48f6aa75b3012a06f13f',2,'shop.send','{"format":2,"args":["values",[null,true,0,{"$":"int","v":"-0x8000000000000000"},{"$":"int","v":"0x1d6329f1c35ca4bfabb9f5610000000000"},1.5,-0.0,{"$":"float","v":"nan"},{"$":"float","v":"-inf"},"","Zo\u00eb \u6ce8\u6587 \ud83c\udf89","nul\u0000here","''\"\\;--%s:name",{"$":"bytes","v":"AP8="},{"$":"tuple","v":[]},{"$":"tuple","v":[1,{"$":"tuple","v":[2,[3]]}]},{"$":"dict","v":[[1,"a"],["1","b"],[{"$":"tuple","v":[2,3]},null]]},{"$":"dict","v":[["$","tuple"],["v",[]]]},{"$":"decimal","v":"19.990"},{"$":"uuid","v":"00000000-0000-0000-0000-000000000007"},{"$":"date","v":"2024-02-29"},{"$":"time","v":["01:02:03",null,0]},{"$":"timedelta","v":[-1,2,3]},{"$":"datetime","v":["2024-01-02T03:04:05.000006",null,0]},{"$":"datetime","v":["2024-01-02T00:00:00+00:00",null,0]},{"$":"datetime","v":["2024-01-02T00:00:00+05:30",null,0]},{"$":"datetime","v":["2024-10-27T02:30:00+01:00","Europe/Berlin",1]}],{"$":"set","v":[1]},{"$":"frozenset","v":[{"$":"codec","v":["complex","2j"]}]}],"kwargs":{"order":{"$":"model","v":["Order","orders",[7]]}},"hints":{"app":"shop","link":"https://shop.example/eu"}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697341,1,'892f1f4a-5e8a-4ebb-8c41-660f8e0f2d3a','837eb73a94f34449a12159816477a5fe',0,'shop.send','{"args":["scheduled"],"options":{"$":"dict","v":[],"hints":{"app":"shop","link":"https://shop.example/eu"}}}',4.95124572292298316964e+09,4.95124572292298316964e+09,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697340,2,'8c7b8a32-f602-4473-a58a-d0aca1b64e03','3c2ee320643e48f6aa75b3012a06f13f',4,'dump.step','{"format":2,"args":["celery"],"options":{"link":{"$":"queue","v":["celery.Signature",{"task":"dump.step","args":{"$":"tuple","v":[2]},"kwargs":{},"options":{},"subtask_type":null,"immutable":false}]},"task_id":"2"},"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"celery","app":"dump"},"held":{"by":"celery"}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697339,2,'6008e7c7-2500-41c5-b438-c0e3447c74d7','3c2ee320643e48f6aa75b3012a06f13f',5,'elsewhere.bill','{"format":2,"args":["send_task"],"options":{"task_id":"3"},"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"send_task","app":"dump"},"held":{"by":"celery"}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697338,2,'82e469e8-dc57-4f4f-8e7a-5e192020a97c','3c2ee320643e48f6aa75b3012a06f13f',6,'celery.chain','{"format":2,"args":["canvas"],"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"canvas","app":"dump","canvas":{"$":"queue","v":["celery.Signature",{"task":"celery.chain","args":{"$":"tuple","v":[]},"kwargs":{"tasks":{"$":"tuple","v":[{"$":"queue","v":["celery.Signature",{"task":"dump.step","args":{"$":"tuple","v":[1]},"kwargs":{},"options":{},"subtask_type":null,"immutable":false}]},{"$":"queue","v":["celery.Signature",{"task":"dump.step","args":{"$":"tuple","v":[2]},"kwargs":{},"options":{},"subtask_type":null,"immutable":false}]}]}},"options":{},"subtask_type":"chain","immutable":false}]}}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697337,2,'17ad48f8-a12e-42dc-847d-dafc836537a1','3c2ee320643e48f6aa75b3012a06f13f',7,'tests.outbox.format_2_app.job','{"format":2,"args":["huey"],"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"huey","app":"dump"}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697336,2,'2376a6e6-fc50-4a84-8a76-cb633541888f','3c2ee320643e48f6aa75b3012a06f13f',8,'dump.post','{"format":2,"args":["dramatiq"],"options":{"on_failure":"dump.post"},"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"dramatiq","app":null}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697335,2,'e291d40f-662b-495c-90e2-58ca5eaedf72','3c2ee320643e48f6aa75b3012a06f13f',9,'tests.support.fail','{"format":2,"args":["rq"],"options":{"job_id":"4","retry":{"$":"queue","v":["rq.Retry",{"max":3,"intervals":[1,5],"enqueue_at_front":false}]},"timeout":180},"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"rq"},"held":{"by":"rq","queue":"dump","server":"/nonexistent/dump.sock/0","serializer":"DefaultSerializer"}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
INSERT INTO "airlock_outbox" VALUES(-122466536009697334,2,'2a957d39-2d41-4cf2-b73b-37809c9f06ae','3c2ee320643e48f6aa75b3012a06f13f',10,'shop.send','{"format":2,"args":["carried"],"hints":{"app":"shop","link":"https://shop.example/eu"},"carried":{"g.tenant":{"$":"tuple","v":["acme",1]}}}',1.79764572292298364635e+09,NULL,0,NULL,0,NULL,NULL);
CREATE TABLE orders (
	id INTEGER NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "orders" VALUES(7);
CREATE INDEX airlock_outbox_due ON airlock_outbox (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX airlock_outbox_chain ON airlock_outbox (chain, position);
COMMIT;
