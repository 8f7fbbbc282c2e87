-- An outbox table of format 1, dumped by pg_dump. Every release must open it: never edit it.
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
ALTER TABLE ONLY public.airlock_outbox ALTER COLUMN id SET DEFAULT nextval('public.airlock_outbox_id_seq'::regclass);
INSERT INTO public.airlock_outbox VALUES (1, 1, '98099255-dede-44ad-af27-e134582cf2cb', '1adb5c9fc7ee47f39e94ee6b724424d2', 0, 'shop.send', '{"name":"dead"}', 1700000000, NULL, 1, NULL, false, 1700000001, 'ValueError: boom');
INSERT INTO public.airlock_outbox VALUES (2, 1, '22d820f5-ee02-4604-b874-f78493d5dbbe', '0dd5b7e24a764bf2a106b929f4477e4f', 0, 'shop.send', '{"args":[null,true,0,{"$":"int","v":"-0x8000000000000000"},{"$":"int","v":"0x1d6329f1c35ca4bfabb9f5610000000000"},1.5,-0.0,{"$":"float","v":"nan"},{"$":"float","v":"-inf"},"","Zo\u00eb \u6ce8\u6587 \ud83c\udf89","nul\u0000here","''\"\\;--%s:name",{"$":"bytes","v":"AP8="},{"$":"tuple","v":[]},{"$":"tuple","v":[1,{"$":"tuple","v":[2,[3]]}]},{"$":"dict","v":[[1,"a"],["1","b"],[{"$":"tuple","v":[2,3]},null]]},{"$":"dict","v":[["$","tuple"],["v",[]]]},{"$":"decimal","v":"19.990"},{"$":"uuid","v":"00000000-0000-0000-0000-000000000007"},{"$":"date","v":"2024-02-29"},{"$":"time","v":["01:02:03",null,0]},{"$":"timedelta","v":[-1,2,3]},{"$":"datetime","v":["2024-01-02T03:04:05.000006",null,0]},{"$":"datetime","v":["2024-01-02T00:00:00+00:00",null,0]},{"$":"datetime","v":["2024-01-02T00:00:00+05:30",null,0]},{"$":"datetime","v":["2024-10-27T02:30:00+01:00","Europe/Berlin",1]}],"kwargs":{"to":"ada"},"options":{"q":1},"name":"first","origin":"o"}', 1700000000, 1700000000, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (3, 1, '2a10f7e8-f809-436d-864c-496bd26b6425', '0dd5b7e24a764bf2a106b929f4477e4f', 1, 'shop.send', '{"name":"second"}', 1700000000, NULL, 0, NULL, false, NULL, NULL);
SELECT pg_catalog.setval('public.airlock_outbox_id_seq', 3, true);
ALTER TABLE ONLY public.airlock_outbox
    ADD CONSTRAINT airlock_outbox_pkey PRIMARY KEY (id);
CREATE INDEX airlock_outbox_chain ON public.airlock_outbox USING btree (chain, "position");
CREATE INDEX airlock_outbox_due ON public.airlock_outbox USING btree (due_at) WHERE (due_at IS NOT NULL);
