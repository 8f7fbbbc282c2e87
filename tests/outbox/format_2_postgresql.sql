-- An outbox table of format 2, dumped by pg_dump. Every release must open it: never edit it.
CREATE TABLE public.airlock_outbox (
    id bigint NOT NULL,
    version smallint NOT NULL,
    delivery_id character varying(36) NOT NULL,
    chain character varying(36) NOT NULL,
    "position" integer NOT NULL,
    task text NOT NULL,
    payload text NOT NULL,
    created_at double precision NOT NULL,
    due_at double precision,
    attempts integer NOT NULL,
    owner character varying(36),
    lapsed boolean NOT NULL,
    dead_at double precision,
    error text
);
CREATE SEQUENCE public.airlock_outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.airlock_outbox_id_seq OWNED BY public.airlock_outbox.id;
CREATE TABLE public.orders (
    id integer NOT NULL
);
ALTER TABLE ONLY public.airlock_outbox ALTER COLUMN id SET DEFAULT nextval('public.airlock_outbox_id_seq'::regclass);
INSERT INTO public.airlock_outbox VALUES (-3751816768625629817, 2, 'e38ac814-18b0-411f-bdd1-4575a38ae67a', 'e38ac814-18b0-411f-bdd1-4575a38ae67a', -1, 'shop.send', '', 1797645723.783492, 4951245723.81063, 1, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (-6688553628961526807, 2, '0cb04aba-0570-46ba-807e-662768f04452', 'c3b23c7db3fe4ea991cec52554950eca', 1, 'shop.send', '{"format":2,"args":["dead"],"once":"dead"}', 1797645723.782597, NULL, 1, NULL, false, 1797645723.814919, 'GiveUp: no such address');
INSERT INTO public.airlock_outbox VALUES (-122466536009697345, 2, '006b84b1-4669-4f74-992c-83f94a62c2b5', 'f820f246a1884524b77c8ccd6e362adf', 3, 'shop.send', '{"format":2,"args":["keyed"],"hints":{"app":"shop","link":"https://shop.example/eu"},"once":"pending"}', 1797645723.837634, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (1, 1, 'de9c98f8-074b-495b-9f95-5ee3b2375680', 'f820f246a1884524b77c8ccd6e362adf', 0, 'shop.send', '{"args":["hints only"],"options":{"$":"dict","v":[],"hints":{"app":"shop","link":"https://shop.example/eu"}}}', 1797645723.838992, 1797645723.838992, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (2, 1, '3bc8b8df-b2da-45ad-aed5-4edfa26dfdef', 'f820f246a1884524b77c8ccd6e362adf', 1, 'dump.known', '{"args":["held, in format 1"],"options":{"$":"dict","v":[["task_id","1"]],"hints":{"app":"shop","link":"https://shop.example/eu"},"held":{"by":"celery"}}}', 1797645723.83929, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (3, 2, 'c824918e-dda4-4474-8c9c-03f57c8f008d', 'f820f246a1884524b77c8ccd6e362adf', 2, 'shop.send', '{"format":2,"args":["values",[null,true,0,{"$":"int","v":"-0x8000000000000000"},{"$":"int","v":"0x1d6329f1c35ca4bfabb9f5610000000000"},1.5,-0.0,{"$":"float","v":"nan"},{"$":"float","v":"-inf"},"","Zo\u00eb \u6ce8\u6587 \ud83c\udf89","nul\u0000here","''\"\\;--%s:name",{"$":"bytes","v":"AP8="},{"$":"tuple","v":[]},{"$":"tuple","v":[1,{"$":"tuple","v":[2,[3]]}]},{"$":"dict","v":[[1,"a"],["1","b"],[{"$":"tuple","v":[2,3]},null]]},{"$":"dict","v":[["$","tuple"],["v",[]]]},{"$":"decimal","v":"19.990"},{"$":"uuid","v":"00000000-0000-0000-0000-000000000007"},{"$":"date","v":"2024-02-29"},{"$":"time","v":["01:02:03",null,0]},{"$":"timedelta","v":[-1,2,3]},{"$":"datetime","v":["2024-01-02T03:04:05.000006",null,0]},{"$":"datetime","v":["2024-01-02T00:00:00+00:00",null,0]},{"$":"datetime","v":["2024-01-02T00:00:00+05:30",null,0]},{"$":"datetime","v":["2024-10-27T02:30:00+01:00","Europe/Berlin",1]}],{"$":"set","v":[1]},{"$":"frozenset","v":[{"$":"codec","v":["complex","2j"]}]}],"kwargs":{"order":{"$":"model","v":["Order","orders",[7]]}},"hints":{"app":"shop","link":"https://shop.example/eu"}}', 1797645723.839439, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (4, 1, '99c3ed45-733b-41a2-bb46-681676934796', '27473277968f496eb607f0c4078a8462', 0, 'shop.send', '{"args":["scheduled"],"options":{"$":"dict","v":[],"hints":{"app":"shop","link":"https://shop.example/eu"}}}', 4951245723.83957, 4951245723.83957, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (5, 2, 'a6085166-e10c-42e7-b543-9fa15b83fdae', 'f820f246a1884524b77c8ccd6e362adf', 4, 'dump.step', '{"format":2,"args":["celery"],"options":{"link":{"$":"queue","v":["celery.Signature",{"task":"dump.step","args":{"$":"tuple","v":[2]},"kwargs":{},"options":{},"subtask_type":null,"immutable":false}]},"task_id":"2"},"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"celery","app":"dump"},"held":{"by":"celery"}}', 1797645723.839695, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (6, 2, 'b45ca01c-a80a-4390-992d-23af8e7fdd48', 'f820f246a1884524b77c8ccd6e362adf', 5, 'elsewhere.bill', '{"format":2,"args":["send_task"],"options":{"task_id":"3"},"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"send_task","app":"dump"},"held":{"by":"celery"}}', 1797645723.839808, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (7, 2, '22098b84-d591-4a21-9732-da044a782768', 'f820f246a1884524b77c8ccd6e362adf', 6, 'celery.chain', '{"format":2,"args":["canvas"],"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"canvas","app":"dump","canvas":{"$":"queue","v":["celery.Signature",{"task":"celery.chain","args":{"$":"tuple","v":[]},"kwargs":{"tasks":{"$":"tuple","v":[{"$":"queue","v":["celery.Signature",{"task":"dump.step","args":{"$":"tuple","v":[1]},"kwargs":{},"options":{},"subtask_type":null,"immutable":false}]},{"$":"queue","v":["celery.Signature",{"task":"dump.step","args":{"$":"tuple","v":[2]},"kwargs":{},"options":{},"subtask_type":null,"immutable":false}]}]}},"options":{},"subtask_type":"chain","immutable":false}]}}}', 1797645723.839922, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (8, 2, '1e32620d-817e-45cd-a6ae-8e165b318c1a', 'f820f246a1884524b77c8ccd6e362adf', 7, 'tests.outbox.format_2_app.job', '{"format":2,"args":["huey"],"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"huey","app":"dump"}}', 1797645723.84003, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (9, 2, '8c2ba542-b781-4520-ae52-3a9d558085b3', 'f820f246a1884524b77c8ccd6e362adf', 8, 'dump.post', '{"format":2,"args":["dramatiq"],"options":{"on_failure":"dump.post"},"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"dramatiq","app":null}}', 1797645723.840158, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (10, 2, '2a14d116-678a-40dd-a90c-78c7051cf9d1', 'f820f246a1884524b77c8ccd6e362adf', 9, 'tests.support.fail', '{"format":2,"args":["rq"],"options":{"job_id":"4","retry":{"$":"queue","v":["rq.Retry",{"max":3,"intervals":[1,5],"enqueue_at_front":false}]},"timeout":180},"hints":{"app":"shop","link":"https://shop.example/eu"},"queue":{"kind":"rq"},"held":{"by":"rq","queue":"dump","server":"/nonexistent/dump.sock/0","serializer":"DefaultSerializer"}}', 1797645723.840268, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (11, 2, 'a3348cca-f553-4b2d-98e6-ddf74b5127f5', 'f820f246a1884524b77c8ccd6e362adf', 10, 'shop.send', '{"format":2,"args":["carried"],"hints":{"app":"shop","link":"https://shop.example/eu"},"carried":{"g.tenant":{"$":"tuple","v":["acme",1]}}}', 1797645723.840362, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.orders VALUES (7);
SELECT pg_catalog.setval('public.airlock_outbox_id_seq', 11, true);
ALTER TABLE ONLY public.airlock_outbox
    ADD CONSTRAINT airlock_outbox_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (id);
CREATE INDEX airlock_outbox_chain ON public.airlock_outbox USING btree (chain, "position");
CREATE INDEX airlock_outbox_due ON public.airlock_outbox USING btree (due_at) WHERE (due_at IS NOT NULL);
