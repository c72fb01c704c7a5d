import signal
import sys

import qp
from qp.runtime.jit import kernel


def test_ctrl_c_in_a_callback_from_llvm_interrupts_the_solve():
    def missing():
        return 1

    def press(frame, event, _):
        if event == "call" and frame.f_code.co_name == "_raw_object_cache_notify":
            signal.raise_signal(signal.SIGINT)

    def compile_it(_):
        sys.setprofile(press)
        try:
            compiled()
        finally:
            sys.setprofile(None)

    missing.__code__ = missing.__code__.replace(co_filename="<none>")  # which keeps it out of the cache
    compiled, usual = kernel(missing), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = qp.solve(qp.Problem([1, 2], [[1, 1]], 1), presolve=False, callback=compile_it)
    finally:
        assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler
    assert result.status == "interrupted" and compiled() == 1
