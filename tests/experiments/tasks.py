"""Tasks for a child process, which must be able to import them."""

import os
import time


def identify(clock):
    with clock.timing():
        return {"process": os.getpid()}


def sleep(clock):
    with clock.timing():
        time.sleep(600)


def fail(clock):
    raise KeyError("lost")


def die(clock):
    os._exit(3)
