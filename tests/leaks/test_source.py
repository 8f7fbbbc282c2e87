"""Which lines only pass a call on, and so are not blamed."""

from airlock_green._leaks.report.source import SourceFile

SOURCE = """\
def plain(view):
    def wrapper(order):
        return view(order)  # passes
    return wrapper

def retrying(view):
    @functools.wraps(view)
    def wrapper(*args, **kwargs):
        audit(args, kwargs)
        if is_banned():
            return warn_the_admin()
        return retry(view, args, kwargs)  # passes
    return wrapper

def retry(view, args, kwargs):
    return current_app.ensure_sync(view)(*args, **kwargs)  # passes

class Timed:
    def __call__(self, *args):
        self.client.post(*args)
        return self.view(*args)  # passes

def make_sender(url):
    def send(**kwargs):
        return requests.post(url, **kwargs)
    return send

def notify(send):
    send("Hello")
"""


def test_only_a_decorators_way_to_its_function_passes_a_call_on(tmp_path):
    (tmp_path / "shop.py").write_text(SOURCE)
    source = SourceFile(str(tmp_path / "shop.py"))
    lines = dict(enumerate(SOURCE.splitlines(), 1))
    found = [text for lineno, text in lines.items() if source.passes_a_call_on(lineno)]
    assert found == [text for text in lines.values() if text.endswith("# passes")]


DISPATCHERS = """\
class App(Flask):
    def dispatch_request(self):
        audit(request.path)
        return super().dispatch_request()  # passes

class Resource(MethodView):
    def dispatch_request(self, **kwargs):
        self.notify(**kwargs)
        if request.method == "GET":
            return MethodView.dispatch_request(self, **kwargs)  # passes
        if request.method == "PUT":
            return getattr(self, "put")()  # passes
        method = self.post
        return method(**kwargs)  # passes

class Signup(View):
    def dispatch_request(self, **kwargs):
        return send_mail(**kwargs)
"""


def test_a_dispatch_request_passes_a_call_on_only_where_it_calls_the_view(tmp_path):
    (tmp_path / "shop.py").write_text(DISPATCHERS)
    source = SourceFile(str(tmp_path / "shop.py"))
    for lineno, text in enumerate(DISPATCHERS.splitlines(), 1):
        assert source.passes_a_call_on(lineno) == text.endswith("# passes"), text
