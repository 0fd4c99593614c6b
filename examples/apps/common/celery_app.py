"""A Celery application with one server as its broker and its result backend."""

from celery import Celery

from common.settings import RUN_NAME


def celery_app(url: str) -> Celery:
    app = Celery("apps", broker=url, backend=url)
    app.conf.task_default_queue = RUN_NAME
    return app
