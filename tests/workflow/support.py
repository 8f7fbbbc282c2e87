import pytest

from airlock_green.workflow import Workflow, WorkflowFailed


def task(id, handler, *depends_on, **keys):
    return {"id": id, "type": handler, "depends_on": depends_on, **keys}


def retry(retries):
    return {"retry_policy": {"retries": retries, "on_failure": True}}


def loop(condition):
    return {"while_policy": {"condition": condition}}


def run(*tasks, data=None, blueprints=None, **options):
    return Workflow("w", tasks, blueprints=blueprints).run(data, **options)


def failed(*tasks, **options):
    with pytest.raises(WorkflowFailed) as caught:
        run(*tasks, **options)
    return caught.value


def nothing(data):
    pass
