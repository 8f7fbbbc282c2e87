-- The outbox's tables with format 3, dumped by pg_dump. Every release must open it: never edit it.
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
CREATE TABLE public.airlock_outbox_pauses (
    task character varying(500) NOT NULL,
    paused_at double precision NOT NULL
);
CREATE TABLE public.airlock_outbox_relays (
    id character varying(36) NOT NULL,
    host character varying(255) NOT NULL,
    pid integer NOT NULL,
    started_at double precision NOT NULL,
    seen_at double precision NOT NULL,
    expires_at double precision NOT NULL
);
CREATE TABLE public.orders (
    id integer NOT NULL
);
ALTER TABLE ONLY public.airlock_outbox ALTER COLUMN id SET DEFAULT nextval('public.airlock_outbox_id_seq'::regclass);
INSERT INTO public.airlock_outbox VALUES (1, 3, '19e845bc-0ea0-465b-83df-11149ecb0f46', 'order:5fe42633b1e28ef0c3cab0e1d1fa8c', -4, 'shop.note', '{"format":3,"args":["dead in order"],"hints":{"app":"shop","link":"http://localhost"}}', 1797739672.989275, NULL, 1, NULL, false, 1797739673.138101, 'GiveUp: no such address');
INSERT INTO public.airlock_outbox VALUES (-6276488795669383257, 3, '8bc5d0ab-d915-40b1-97d5-002f30ab0591', '8bc5d0ab-d915-40b1-97d5-002f30ab0591', -1, 'shop.note', '', 1797739672.987301, 4951339673.145414, 1, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (-4585654649739418621, 3, '7c92e938-b05a-4062-96da-dc7ce09a5e53', 'order:5fe42633b1e28ef0c3cab0e1d1fa8c', -4, 'shop.note', '{"format":3,"args":["second in order"],"hints":{"app":"shop","link":"http://localhost"},"once":true}', 1797739673.17535, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (3, 3, '2db95b86-ce78-4495-908f-339df0034449', 'order:5fe42633b1e28ef0c3cab0e1d1fa8c', -2, 'shop.note', '{"format":3,"args":["first in order"],"hints":{"app":"shop","link":"http://localhost"}}', 1797739673.176673, 1797739673.176673, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (4, 3, '7c92e938-b05a-4062-96da-dc7ce09a5e53', 'order:5fe42633b1e28ef0c3cab0e1d1fa8c', -3, '', '-4585654649739418621', 1797739673.176851, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (5, 3, '3960364d-d7de-414b-9933-456a0d3ff839', 'order:5fe42633b1e28ef0c3cab0e1d1fa8c', -2, 'shop.note', '{"format":3,"args":["third in order"],"hints":{"app":"shop","link":"http://localhost"}}', 1797739673.176979, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (6, 3, 'a86b2b73-0703-4e00-81c5-fea39c4c4097', 'replace:7355aec403f2b8fdec7f0f687c75', -2, 'shop.note', '{"format":3,"args":["replaced"],"hints":{"app":"shop","link":"http://localhost"}}', 1797739673.177065, 1797739673.177065, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (7, 3, 'e2afa1bb-9f22-4595-98c4-a4b2a92c694e', 'replace:7355aec403f2b8fdec7f0f687c75', -2, 'shop.note', '{"format":3,"args":["replacement"],"hints":{"app":"shop","link":"http://localhost"}}', 1797739673.177183, 1797739673.177183, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (8, 3, '6f34f08d-25dc-43cf-a236-baa2b9bb17b8', 'replace:10d5cf142c5bc7073992233c5351', -2, 'shop.note', '{"format":3,"args":["cancelled"],"hints":{"app":"shop","link":"http://localhost"}}', 1797739673.177284, 1797739673.177284, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (9, 3, 'a4dd0ad9-b0c5-4dc3-aba8-2eb588f5464d', 'replace:10d5cf142c5bc7073992233c5351', -5, 'shop.note', '', 1797739673.177365, 1797739673.177365, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (10, 3, '6d8342b6-d181-4d58-b72c-54c392fcb82a', 'replace:78f06fe065be13a392e92d04bbbb', -2, 'shop.note', '{"format":3,"args":["scheduled"],"hints":{"app":"shop","link":"http://localhost"}}', 4951339673.17744, 4951339673.17744, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (11, 3, '7aafab4d-6a94-40c5-b698-eccea90e7d44', '5d6e578efc5e439aae1189814935e58a', 0, 'shop.note', '{"format":3,"args":["in time"],"hints":{"app":"shop","link":"http://localhost"},"not_after":4951339673.173703}', 1797739673.177513, 1797739673.177513, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (12, 3, '3d4a3970-e57d-4d1c-8c05-29b1d1f7d008', '5d6e578efc5e439aae1189814935e58a', 1, 'shop.note', '{"format":3,"args":["too late"],"hints":{"app":"shop","link":"http://localhost"},"not_after":1797739674.173703}', 1797739673.177584, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (13, 3, 'fa9f6cbb-3eb8-47d0-ba72-645aa2acc2f0', '129ada8a77b44e11a1b71ae8f4542edd', 0, 'airlock_green.flask_mail', '{"format":3,"kwargs":{"app":"shop","sender":"shop@example.com","recipients":["bob@example.com","ada@example.com"],"content":{"$":"bytes","v":"Q29udGVudC1UeXBlOiBtdWx0aXBhcnQvbWl4ZWQ7IGJvdW5kYXJ5PSI9PT09PT09PT09PT09PT00NjgwMjE5NjgzNTkyMDE1Nzc1PT0iDQpNSU1FLVZlcnNpb246IDEuMA0KU3ViamVjdDogRnJvbSBGbGFzay1NYWlsDQpGcm9tOiBzaG9wQGV4YW1wbGUuY29tDQpUbzogYWRhQGV4YW1wbGUuY29tDQpEYXRlOiBTdW4sIDIwIERlYyAyMDI2IDA0OjA3OjUzICswMDAwDQpNZXNzYWdlLUlEOiA8MTc5NzczOTY3MzE2LjUwMjcuMTg0MDUwNDUxNzcyNTUzNDMyMzBAbG9jYWxob3N0Pg0KDQotLT09PT09PT09PT09PT09PTQ2ODAyMTk2ODM1OTIwMTU3NzU9PQ0KQ29udGVudC1UeXBlOiB0ZXh0L3BsYWluOyBjaGFyc2V0PSJ1dGYtOCINCk1JTUUtVmVyc2lvbjogMS4wDQpDb250ZW50LVRyYW5zZmVyLUVuY29kaW5nOiA4Yml0DQoNCkdyw7zDn2UNCi0tPT09PT09PT09PT09PT09NDY4MDIxOTY4MzU5MjAxNTc3NT09DQpDb250ZW50LVR5cGU6IGFwcGxpY2F0aW9uL29jdGV0LXN0cmVhbQ0KTUlNRS1WZXJzaW9uOiAxLjANCkNvbnRlbnQtVHJhbnNmZXItRW5jb2Rpbmc6IGJhc2U2NA0KQ29udGVudC1EaXNwb3NpdGlvbjogYXR0YWNobWVudDsgZmlsZW5hbWU9ImRhdGEuYmluIg0KDQpBQUVDQXdRRkJnY0lDUW9MREEwT0R4QVJFaE1VRlJZWEdCa2FHeHdkSGg4Z0lTSWpKQ1VtSnlncEtpc3NMUzR2TURFeU16UTFOamM0DQpPVG83UEQwK1AwQkJRa05FUlVaSFNFbEtTMHhOVGs5UVVWSlRWRlZXVjFoWldsdGNYVjVmWUdGaVkyUmxabWRvYVdwcmJHMXViM0J4DQpjbk4wZFhaM2VIbDZlM3g5Zm4rQWdZS0RoSVdHaDRpSmlvdU1qWTZQa0pHU2s1U1ZscGVZbVpxYm5KMmVuNkNob3FPa3BhYW5xS21xDQpxNnl0cnErd3NiS3p0TFcydDdpNXVydTh2YjYvd01IQ3c4VEZ4c2ZJeWNyTHpNM096OURSMHRQVTFkYlgyTm5hMjl6ZDN0L2c0ZUxqDQo1T1htNStqcDZ1dnM3ZTd2OFBIeTgvVDE5dmY0K2ZyNy9QMysvdz09DQoNCi0tPT09PT09PT09PT09PT09NDY4MDIxOTY4MzU5MjAxNTc3NT09LS0NCg=="},"mail_options":[],"rcpt_options":[],"attributes":{"recipients":["ada@example.com"],"subject":"From Flask-Mail","sender":"shop@example.com","reply_to":null,"cc":[],"bcc":["bob@example.com"],"body":"Gr\u00fc\u00dfe","alts":{},"date":1797739673.166048,"msgId":"<179773967316.5027.18405045177255343230@localhost>","charset":null,"extra_headers":null,"mail_options":[],"rcpt_options":[],"attachments":[{"data":{"$":"bytes","v":"AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8gISIjJCUmJygpKissLS4vMDEyMzQ1Njc4OTo7PD0+P0BBQkNERUZHSElKS0xNTk9QUVJTVFVWV1hZWltcXV5fYGFiY2RlZmdoaWprbG1ub3BxcnN0dXZ3eHl6e3x9fn+AgYKDhIWGh4iJiouMjY6PkJGSk5SVlpeYmZqbnJ2en6ChoqOkpaanqKmqq6ytrq+wsbKztLW2t7i5uru8vb6/wMHCw8TFxsfIycrLzM3Oz9DR0tPU1dbX2Nna29zd3t/g4eLj5OXm5+jp6uvs7e7v8PHy8/T19vf4+fr7/P3+/w=="},"filename":"data.bin","content_type":"application/octet-stream","disposition":"attachment","headers":{}}]}},"origin":"second","hints":{"app":"shop","link":"http://localhost"}}', 1797739673.177717, 1797739673.177717, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (14, 3, '13b9ac0b-1ca4-45b3-aa9b-b2498f06ed54', 'f39023549b7e4a35ae51472f1817c37d', 0, 'airlock_green.flask_mailman', '{"format":3,"kwargs":{"app":"shop","sender":"shop@example.com","recipients":["ada@example.com"],"content":{"$":"bytes","v":"Q29udGVudC1UeXBlOiBtdWx0aXBhcnQvbWl4ZWQ7IGJvdW5kYXJ5PSI9PT09PT09PT09PT09PT0zNDcyOTM1MDIxMDA2NTg2MzkwPT0iDQpNSU1FLVZlcnNpb246IDEuMA0KU3ViamVjdDogRnJvbSBGbGFzay1NYWlsbWFuDQpGcm9tOiBzaG9wQGV4YW1wbGUuY29tDQpUbzogYWRhQGV4YW1wbGUuY29tDQpEYXRlOiBTdW4sIDIwIERlYyAyMDI2IDA0OjA3OjUzIC0wMDAwDQpNZXNzYWdlLUlEOiA8MTc5NzczOTY3MzE3LjUwMjcuMzcxODY4MjYwNjExMzY1NTkyMEBsb2NhbGhvc3Q+DQoNCi0tPT09PT09PT09PT09PT09MzQ3MjkzNTAyMTAwNjU4NjM5MD09DQpDb250ZW50LVR5cGU6IHRleHQvcGxhaW47IGNoYXJzZXQ9InV0Zi04Ig0KTUlNRS1WZXJzaW9uOiAxLjANCkNvbnRlbnQtVHJhbnNmZXItRW5jb2Rpbmc6IDhiaXQNCg0KR3LDvMOfZQ0KLS09PT09PT09PT09PT09PT0zNDcyOTM1MDIxMDA2NTg2MzkwPT0NCkNvbnRlbnQtVHlwZTogYXBwbGljYXRpb24vb2N0ZXQtc3RyZWFtDQpNSU1FLVZlcnNpb246IDEuMA0KQ29udGVudC1UcmFuc2Zlci1FbmNvZGluZzogYmFzZTY0DQpDb250ZW50LURpc3Bvc2l0aW9uOiBhdHRhY2htZW50OyBmaWxlbmFtZT0iZGF0YS5iaW4iDQoNCkFBRUNBd1FGQmdjSUNRb0xEQTBPRHhBUkVoTVVGUllYR0JrYUd4d2RIaDhnSVNJakpDVW1KeWdwS2lzc0xTNHZNREV5TXpRMU5qYzQNCk9UbzdQRDArUDBCQlFrTkVSVVpIU0VsS1MweE5UazlRVVZKVFZGVldWMWhaV2x0Y1hWNWZZR0ZpWTJSbFptZG9hV3ByYkcxdWIzQngNCmNuTjBkWFozZUhsNmUzeDlmbitBZ1lLRGhJV0doNGlKaW91TWpZNlBrSkdTazVTVmxwZVltWnFibkoyZW42Q2hvcU9rcGFhbnFLbXENCnE2eXRycSt3c2JLenRMVzJ0N2k1dXJ1OHZiNi93TUhDdzhURnhzZkl5Y3JMek0zT3o5RFIwdFBVMWRiWDJObmEyOXpkM3QvZzRlTGoNCjVPWG01K2pwNnV2czdlN3Y4UEh5OC9UMTl2ZjQrZnI3L1AzKy93PT0NCg0KLS09PT09PT09PT09PT09PT0zNDcyOTM1MDIxMDA2NTg2MzkwPT0tLQ0K"},"mail_options":[],"rcpt_options":[],"attributes":{"content_subtype":"plain","mixed_subtype":"mixed","encoding":null,"to":["ada@example.com"],"cc":[],"bcc":[],"reply_to":[],"from_email":"shop@example.com","subject":"From Flask-Mailman","body":"Gr\u00fc\u00dfe","attachments":[{"$":"tuple","v":["data.bin",{"$":"bytes","v":"AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8gISIjJCUmJygpKissLS4vMDEyMzQ1Njc4OTo7PD0+P0BBQkNERUZHSElKS0xNTk9QUVJTVFVWV1hZWltcXV5fYGFiY2RlZmdoaWprbG1ub3BxcnN0dXZ3eHl6e3x9fn+AgYKDhIWGh4iJiouMjY6PkJGSk5SVlpeYmZqbnJ2en6ChoqOkpaanqKmqq6ytrq+wsbKztLW2t7i5uru8vb6/wMHCw8TFxsfIycrLzM3Oz9DR0tPU1dbX2Nna29zd3t/g4eLj5OXm5+jp6uvs7e7v8PHy8/T19vf4+fr7/P3+/w=="},"application/octet-stream"]}],"extra_headers":{}}},"origin":"second","hints":{"app":"shop","link":"http://localhost"}}', 1797739673.178285, 1797739673.178285, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (15, 3, '079d86c1-f12d-448c-82dd-2f67804c9a9a', '49df9aefab004296b2aad69b14f2413b', 0, 'shop.note', '{"format":3,"encrypted":"gAAAAABrJ1SZQ1Jjn_7r-Jtm6LjQh65QH0kIFn2uLDGEW4cQSnBMHlrvkLE7MQAT1TpCMcCN-kd0BBkDk_JDan4qO-Hhsx0HyAVa0bx8Pqz8MTD3cn9B04XN_KzN_oiilqwpF9rVlDQmNIFYKA1h_5o3Dn33UbqOcO0EH15_em3lrrvfnszmKhhCBPZNeiLfvP6fBw8xEkRNLKZn6_MY2pIPvHy-jzWnIj144EO1kwCpsgaZavwd4kdLGQVh54-e_P7_jpv9jXe-g-6GVDlFsuJmI5Mvz6UGGOhlb_qcB73n-Sqr1urNmHsFMV4hDY5IWXfAidPOvo-Cag1fr0IxFN4f6yz6AUOFTuUCNcz_I0sQTqREby53FyDgYuswo9HfyYMY9XYXI5zgOaZTTK2fiMIpXFBiSBRZhL3Q-rgOkMn2XWNBoRZ2_ceBmw17k9UNqaK-RgALDvj3FJVYW7_ZUqeXz5OAqWvVf_Q-jSKMjRjEuWgqnVffxOG2vBjIcdjgQ0LqpqdtFtw9Q_ND1ZCzctQdg-ZhTMw7UzX8eoNHtzCGzXVIv_gZNXGWfiH4huiqHr0FxMNZpDBv0HAAgebMLFz2C9lbKGja00uk1afTIlZ4q6kVi4eL8g2OpEqh8pxu4phdlovzlsqdX84jMoh5IRnyAc6ganvbJDfdglYa3lHgfh2iHgHhx-80ejbdasTibQwuWLHwoJUE61RAgb3qaHwGC_TVKnCjuURjCXeD_X2DnAU9UK6lPBewEJb-LqAUreaKbkcO__NU849fucJnAtC3ijOV8oSZxPLzr1mIajOWR6K8MuDiY8s7yx7DqhpCdKcb4NOCdnEogi-g_Zsy5oTnmwY965ZTWYO4wUWn-dW4odzE6NEWYhAwEmtffZwlO4BWyd49uey8vi95KhN9jKdMywDqqGG7xagCQZHatU4J8Y2AtJztxZas0vh7C9dLDx4epgL8bOMzpADkgx1sBZ6glAgzQBlYSCTXYyjNPGcBhsJigoty-zWSimx83MzDXKgfjcOFn0R0XNIKE1Y8HtHofOThFHmO8Y0Brel28guVJ7_PnwIcBpfHzjWK-tGfqctlEh0LHDWyRp2VD02EuEKP3thApJ9emvY1Bb84nfEkmmzMng-k_9JbwRRFevW5EyEgX1k6Y5Pb6O2ygBGmI7bB4TBtPUSfdBMSkKOqeimKXBgYFfKjZE9pEe1GoqilD5u8DBdHAUnxOKpn4CONHuPg-zE8Fjncnpkrh1AMKziwkugPQ2YzqmkdpHrzNpu3RAKQA0nCAGBIfAxdr5JQSjOwxQfAz0dlGwe9Qj6XTeNYESQfDu5tSXCB3Lr9Wg8uSH3FqifFEBRmWNig4CF9rFuzueuTg2ZAM_GavKHwOCCbHdzkrmcfL2C7dLdwVCDXzctT-LmBSPLY8-Ql9KP8vO_V6bfJKvHL1QvhK3s2BMJG_nHrfzk2ti56SD2PRLtfUDlGSUVwwXsmJUxucEKz4liJZaWW_dr0n00dLiqNuwRK7NEXP8uARJdhzuGNgk5MALA9c-u2YFFiX7b1vilbVW_bBfxxxtPnUMzIvEUeN10SSqM58iEhW6kbT5RnHoezQN4hS8fvPDJ1W0jf7LArfsQr7TcVViTfW7UxDAy5eRVtyeWORmHFT4Y="}', 1797739673.224157, 1797739673.224157, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox VALUES (16, 3, '58821a1b-c727-47d2-b874-7ae36a1aa251', '49df9aefab004296b2aad69b14f2413b', 1, 'shop.paused', '{"format":3,"encrypted":"gAAAAABrJ1SZXkoS8mioRdIxvuK1iC2PuoJjflsHgn-D7KyEfz0Twd0mI7bmzrL2H19XLkMnrZsIYGVzkml4HQDuvov9X6Ami1kAnwR0kOzKX356yCOPydBZadlkn1jRzVJPNDWh044cOY6ikvOOEv_7v_JwsVHdJaKQGQH9NafMf4rKALiEcl7W4aRGXlLIwIVhJlZKWqlSuI7lYGa95j8gNvY1lkCNNbLEhPCNtxD9NMfIA9DnHfdbCxlBeIl7iI66aDg1kWQcwXCfysv_McYU3jvk2ZB5tGbr-0qmZTBhBetiExpjGcPGsQPwXB4m3AQ1NACJ7oVO"}', 1797739673.224567, NULL, 0, NULL, false, NULL, NULL);
INSERT INTO public.airlock_outbox_pauses VALUES ('shop.paused', 1797739673.231263);
INSERT INTO public.orders VALUES (7);
SELECT pg_catalog.setval('public.airlock_outbox_id_seq', 16, true);
ALTER TABLE ONLY public.airlock_outbox_pauses
    ADD CONSTRAINT airlock_outbox_pauses_pkey PRIMARY KEY (task);
ALTER TABLE ONLY public.airlock_outbox
    ADD CONSTRAINT airlock_outbox_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.airlock_outbox_relays
    ADD CONSTRAINT airlock_outbox_relays_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (id);
CREATE INDEX airlock_outbox_chain ON public.airlock_outbox USING btree (chain, "position");
CREATE INDEX airlock_outbox_due ON public.airlock_outbox USING btree (due_at) WHERE (due_at IS NOT NULL);
