"""Checks that removing any one guard of `loops` or `bridges` makes a test fail.

Run `python -m tests.loops.guards`. Arguments choose rows, by number or by part of a file's name.
Each row changes a temporary copy of the package, and the module's own test file runs against that.

A row is (file, text, replacement). The text may span lines, and leaves out their indentation. The
replacement has as many lines, and each keeps the indentation of the line that it replaces.
"""

import importlib
import os
import re
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
AT_ONCE = 2
HANG_TIME = 2  # Seconds for one test. A test that takes longer has failed.
PASSED, FAILED, HUNG = 0, 1, -signal.SIGALRM


def rows(file, *changes):
    return [(file, *change) for change in changes]


def last(text, replacement):
    """Replace the text's last line. Any lines before it only say where it is."""
    return text, "\n".join([*text.split("\n")[:-1], replacement])


def drop(text):
    return last(text, "pass")


def never(text):
    return last(text, "if False:")


def always(text):
    return last(text, "if True:")


def uncaught(text):
    return last(text, "except () as exc:")


def without(text, part):
    assert text.count(part) == 1, text
    return text, text.replace(part, "")


def swap(first, second):
    return f"{first}\n{second}", f"{second}\n{first}"


GUARDS = [
    *rows(
        "loops/scheduler.py",
        ("class _Running(threading.local):", "class _Running:"),
        always("if self._parked:"),
        drop("if self._parked:\nself._parked = False"),
        drop("self.cancelled += 1"),
        drop("self.cancelled += 1\nself()"),
        ("self._context.run(self._coroutine.send, None)", "self._coroutine.send(None)"),
        ("self._context.run(self._coroutine.throw, ", "self._coroutine.throw("),
        without("while awaited is not None or host", "awaited is not None or "),
        (" or host._cancel_status is not scopes", ""),
        ("while awaited is not None", "if awaited is not None"),
        ('if hasattr(awaited, "abort_func"):', "if True:"),
        drop("awaited.abort_func(None)"),
        drop("awaited.abort_func(None)\nself._parked = False"),
        ("except (StopIteration, Stopped):", "except Stopped:"),
        ("except (StopIteration, Stopped):", "except StopIteration:"),
        drop("running.task = None"),
        always("if not self.cancelled:"),
        drop("self.scheduler.timers.add(self, deadline)"),
        drop("waiters.pop(self, None)"),
        drop("self.scheduler.timers.discard(self)"),
        never("if self.cancelled:"),
        drop("self.scheduler.soon(self)"),
        drop("task.cancelled += self.cancel_called"),
        drop("task.scheduler.timers.add(self, self._deadline)"),
        ("task, self._task = self._task, None", "task = self._task"),
        drop("task.scheduler.timers.discard(self)"),
        drop("task.cancelled -= self.cancel_called"),
        ("kind is Stopped and ", ""),
        (" and self.cancel_called", ""),
        (" and not task.cancelled", ""),
        always("if not self.cancel_called:"),
        always("if self._task is not None:"),
        always("if task not in self._own:"),
        drop("trio.lowlevel.add_instrument(self.trio_wakings)"),
        never("if not self.in_batch:"),
        never("if self.in_batch:"),
        drop("self._run_ready()"),
        ("self.in_batch, self.host = False, None", "self.host = None"),
        ("self.in_batch, self.host = False, None", "self.in_batch = False"),
        drop("if ready:\nself._idle.unpark()"),
        ("while self.ready and not", "while not"),
        (" and not self.in_batch", ""),
        (" and not condition()", ""),
        ("ready.popleft()()", "ready.pop()()"),
        never("if not ready:"),
        uncaught("except Exception:"),
        never("if perf_counter() > give_way:"),
        drop("self._sleep.deadline = self.timers.next_sweep"),
        ("CancelScope(deadline=self.timers.next_sweep)", "CancelScope()"),
        ("checkpoint() if self.ready else", "checkpoint() if False else"),
        drop("self.catch_up()"),
        drop("self.batch(self.poller.dispatch)"),
        drop("self.run_until(lambda: perf_counter() > give_up)"),
        ("lambda: perf_counter() > give_up", "bool"),
        always("if self.trio_wakings.count != seen:"),
        ("if self.ready or not quiet_at", "if not quiet_at"),
        ("quiet_at <= now", "now"),
        ("now <= leave_at", "now"),
        ("if not self.batch(dispatch, _POLL_TIME):", "if self.batch(dispatch, _POLL_TIME) is ...:"),
        drop("self.poller.close()"),
        uncaught("except LookupError:"),
    ),
    *rows(
        "loops/poller.py",
        ("self._want(self._events | _READ)", "self._want(_READ)"),
        ("self._want(self._events | _WRITE)", "self._want(_WRITE)"),
        ("self._writers or Waiters()", "Waiters()"),
        drop("self._want(0)"),
        drop("self._want(0)\nself._readers.wake()"),
        always("self._readers.wake()\nif self._writers:"),
        never("self._readers.wake()\nif self._writers:"),
        always("if events != _WRITE:"),
        ("if events != _WRITE:", "if events & _READ:"),
        never("if self._readers:"),
        drop("self._want(self._events & ~_READ)"),
        always("if events != _READ:"),
        ("if events != _READ:", "if events & _WRITE:"),
        drop("self._want(self._events & ~_WRITE)"),
        always("& ~_WRITE)\nif self._writers:"),
        always("if not self._closed:"),
        always("if self._callbacks.pop(descriptor, None):"),
        drop("self._epoll.unregister(descriptor)"),
        always("if events:"),
        ("() if self._closed else ", ""),
        drop("self._epoll.close()"),
        drop("self.on_close.wake()"),
    ),
    *rows(
        "loops/children.py",
        ("if needs_task or ", "if "),
        (" or running.task is None", ""),
        always("if not isinstance(self._scope, LightScope):"),
        never("if not isinstance(self._scope, LightScope):"),
        ("elif not self._scope.cancel_called:", "else:"),
        ("self._settle(None, copy_of(error))", "self._settle(None, error)"),
        ("self._failure = copy_of(error)", "self._failure = error"),
        ("work, self._work = self._work, None", "work = self._work"),
        always("if self._failure is not None:"),
        drop("finally:\nself._failure = None"),
        never("if running.task is None:"),
        drop("await trio.lowlevel.checkpoint_if_cancelled()"),
        ("elif adopt(self._run_in_scope):", "elif adopt(self._run_in_scope) or True:"),
        drop("else:\nself._work = None"),
        ("finished = self._work is None", "finished = True"),
        always("if not finished:"),
        drop("self._done = True"),
        always("if self._on_stop is not None:"),
        drop("self._on_stop()"),
        always("if self._scope is not None:"),
        never("if self._scope is not None:"),
        always("-> None:\nif not self._done:"),
        drop("finally:\nself._scope = None"),
        always("try:\nif not self._done:"),
        uncaught("value = await self._work()\nexcept Exception as exc:"),
        drop("failure = aborted()"),
        drop("failure = aborted()\nraise"),
        drop("finally:\nself._work = None"),
        drop("del failure"),
        uncaught("await work()\nexcept Exception as exc:"),
        ("finally:\ndone.set()", "else:\ndone.set()"),
        drop("task.cancel()"),
        drop("task.scheduler.run_until(done.is_set)"),
        never("if failures:"),
        ("failures.pop()", "failures[0]"),
    ),
    *rows(
        "loops/task_pool.py",
        never("if not self._starting:"),
        ("if len(self._queue) != 1:", "if not self._queue:"),
        ("if len(self._queue) != 1:", "if len(self._queue) > 1:"),
        drop("self._starting -= 1"),
        drop("if not queue:\nself.count -= 1"),
        never("if queue and not self._starting:"),
        never("if work == self._gave_way:"),
        ("scope.cancel_called", "False"),
        ("or perf_counter() > shift_end", ""),
        ("or copy_context() != variables", ""),
        ("or (queue and queue[0] is self._gave_way)", ""),
        ("(queue and queue[0]", "(queue[0]"),
        uncaught("except RuntimeError as exc:"),
        never('if "scope stack corrupted" not in str(exc):'),
        drop("finally:\nself.count -= 1"),
        never("if task.child_nurseries:"),
        ("or task._cancel_status is not scope._cancel_status", ""),
        uncaught("except BaseExceptionGroup as group:"),
        never("if rest is not None:"),
        always("if rest is not None:"),
        drop("del rest"),
    ),
    *rows(
        "loops/tasks.py",
        never("if not trio.lowlevel.in_trio_task():"),
        never("if isinstance(exc, BaseExceptionGroup):"),
        uncaught("except BaseException as exc:"),
        never("if any(isinstance(leaf, trio.Cancelled) for leaf in leaves(exc)):"),
        drop("nursery.cancel_scope.cancel()"),
        never("if raised is not None:"),
        drop("finally:\nraised = None"),
    ),
    *rows(
        "loops/backoff.py",
        ("min(2 * self._step, self._longest)", "2 * self._step"),
        always("if seconds > self._step:"),
        never("if seconds > self._step:"),
    ),
    *rows(
        "loops/restarts.py",
        uncaught("except Exception as exc:"),
        ("except Exception as exc:", "except BaseException as exc:"),
        drop("backoff.note_uptime(trio.current_time() - began)"),
        drop("await trio.sleep(backoff.next_delay())"),
    ),
    *rows(
        "loops/runtime.py",
        ("while not condition():", "if not condition():"),
        never("if runtime.now() >= deadline:"),
        drop("buffer.release()"),
        ("if buffer.ready or buffer.ended:", "if buffer.ready:"),
        ("if buffer.ready or buffer.ended:", "if buffer.ended:"),
        ("while not (buffer.ready", "if not (buffer.ready"),
        ("while not (buffer.ready or buffer.ended)", "while not buffer.ready"),
        drop("buffer.tap = None"),
        ("if not batch and ", "if "),
        (" and buffer.error is not None", ""),
        ("copy_of(buffer.error)", "buffer.error"),
    ),
    *rows(
        "loops/trio_runtime.py",
        ("@trio.lowlevel.enable_ki_protection", ""),
        never("if deadline != math.inf:"),
        ("Abort.FAILED if", "Abort.SUCCEEDED if"),
        ("waiters.pop(wake, True)", "waiters.get(wake, True)"),
        ("_park(waiters, deadline) if task is None", "_park(waiters, deadline) if True"),
        ("checkpoint() if task is None", "checkpoint() if True"),
        ("if running.task is None else", "if True else"),
        always("if (task := running.task) is None:"),
        ("if task.cancelled else", "if False else"),
        ("-math.inf if task is None", "-math.inf if True"),
    ),
    *rows(
        "loops/asyncio_runtime.py",
        always("if not future.done():"),
        ("if deadline == math.inf", "if True"),
        drop("waiters.pop(wake, None)"),
        always("if timer is not None:"),
        drop("timer.cancel()"),
        ("suppress(RuntimeError)", "suppress()"),
    ),
    *rows(
        "loops/asyncio_tasks.py",
        drop("task.cancel()"),
        ("while not all(", "if not all("),
        uncaught("self._tasks)\nexcept asyncio.CancelledError as exc:"),
        always("if not task.cancelled():"),
        drop("task.result()"),
        never("if interruption is not None:"),
        ("self._closing = self._ended = True", "self._closing = True"),
        ("self._closing = self._ended = True", "self._ended = True"),
        ("while not self._closing:", "while True:"),
        ("lambda: self._wanted", "lambda: True"),
        uncaught("anext(items)\nexcept asyncio.CancelledError as exc:"),
        drop("self._wanted = False"),
        drop("self._wanted = False\nself._changed.wake()"),
        uncaught("except StopAsyncIteration:"),
        uncaught("except Exception as exc:"),
        never("if self._closing:"),
        always("if not self._closing:"),
        never("if not self._closing:"),
        drop("finally:\nself._ended = True"),
        drop("self._ended = True\nself._changed.wake()"),
        drop("await items.aclose()"),
        ("while not (self._ready", "if not (self._ready"),
        drop("self._wanted = True\nself._changed.wake()"),
        never("if not self._ready:"),
        uncaught("except TimeoutError:"),
        never("if not timeout.expired():"),
    ),
    *rows(
        "bridges/future.py",
        always("if not self.done:"),
        (
            "self._value, self.failure, self.done = value, failure, True",
            "self.done, self._value, self.failure = True, value, failure",
        ),
        (
            "self.done = value, failure, True\nwhile self._wakers:",
            "_ = value, failure, True\nwhile self._wakers or setattr(self, 'done', True):",
        ),
        ("while self._wakers:", "if self._wakers:"),
        ("suppress(KeyError)", "suppress()"),
        (
            "waiters = Waiters()\n"
            "self._wakers.add(wake := partial(runtime.call_soon_threadsafe, waiters.wake))",
            "waiters, was_done = Waiters(), self.done\n"
            "self._wakers.add(wake := partial(runtime.call_soon_threadsafe, waiters.wake)); "
            "was_done or await runtime.wait(waiters, deadline)",
        ),
        drop("self._wakers.discard(wake)"),
        (
            "self._wakers.add(callback)\nif self.done:",
            "done = self.done; self._wakers.add(callback)\nif done:",
        ),
        never("if self.done:"),
        drop("self._wakers.discard(callback)"),
        drop("settled.wait()"),
        never("if self.failure is not None:"),
        ("isinstance(self.failure, CallError)", "False"),
        ("isinstance(self.failure, CallError)", "True"),
    ),
    *rows(
        "bridges/mailbox.py",
        (
            "self._callbacks.append(callback)\nif not self._is_woken:",
            "woken = self._is_woken; self._callbacks.append(callback)\nif not woken:",
        ),
        always("if not self._is_woken:"),
        swap("self._is_woken = True", "self._wake()"),
        (
            "self._is_woken = False\nfor _ in range(len(self._callbacks)):",
            "count = len(self._callbacks); self._is_woken = False\nfor _ in range(count):",
        ),
        ("for _ in range(len(self._callbacks)):", "while self._callbacks:"),
        ("self._callbacks.popleft()", "self._callbacks.pop()"),
        drop("scheduler.poller.on_close[self._close] = None"),
        drop("self._waker.clear()"),
        ("self._waker.clear()", "self.deliver(); self._waker.clear(); return"),
        drop("self.is_closed = True"),
        drop("self._waker.close()"),
        ("list(self.on_close)", "self.on_close"),
        uncaught("except LookupError:"),
    ),
    *rows(
        "bridges/handoff.py",
        ("threading.RLock()", "threading.Lock()"),
        ("self._entries or self._in_hand", "self._entries"),
        ("self._entries or self._in_hand", "self._in_hand"),
        ("self.closed or condition()", "condition()"),
        ("with self._lock:\nself._on_change = callback", "if True:\nself._on_change = callback"),
        (
            "self._on_change = callback\nif self.closed or self.has_room():",
            "room = self.has_room(); self._on_change = callback\nif self.closed or room:",
        ),
        ("if self.closed or self.has_room():", "if self.closed:"),
        ("if self.closed or self.has_room():", "if self.has_room():"),
        ("lambda: self.closed, seconds", "bool, seconds"),
        ("with self._lock:\nself._changed =", "if True:\nself._changed ="),
        ("self._changed or threading", "threading"),
        never("if self.closed:"),
        (" + self._entry_overhead", ""),
        (
            "self._entries.append(entry)\n"
            "self._size = size = self._size + size + self._entry_overhead\n"
            "if (mailbox := self._reader_waits_on) is",
            "mailbox = self._reader_waits_on; self._entries.append(entry)\n"
            "self._size = size = self._size + size + self._entry_overhead\nif mailbox is",
        ),
        (
            "self._size = size = self._size + size + self._entry_overhead\n"
            "if (mailbox := self._reader_waits_on) is",
            "mailbox = self._reader_waits_on; "
            "self._size = size = self._size + size + self._entry_overhead\nif mailbox is",
        ),
        always("if (mailbox := self._reader_waits_on) is not None:"),
        swap("self._reader_waits_on = None", "mailbox.post(self._deliver)"),
        swap(
            "self._reader_waits_on, self._size = self._mailbox, 0",
            "batch = [] if self.closed else self._entries[:]",
        ),
        last(
            "while True:\nself._reader_waits_on, self._size = self._mailbox, 0",
            "self._reader_waits_on = self._mailbox",
        ),
        ("[] if self.closed else ", ""),
        (
            "self._in_hand = bool(batch)",
            "del self._entries[: len(batch)]; self._in_hand = bool(batch); "
            "self._entries[:0] = batch",
        ),
        ("del self._entries[: len(batch)]", "self._entries.clear()"),
        (
            "self._changed is not None or self._on_change is not None:\nself._tell_producer()\n"
            "if batch",
            "self._changed is not None:\nself._tell_producer()\nif batch",
        ),
        (
            "self._changed is not None or self._on_change is not None:\nself._tell_producer()\n"
            "if batch",
            "self._on_change is not None:\nself._tell_producer()\nif batch",
        ),
        ("if batch or self._finished:", "if batch:"),
        drop("finally:\nself._tap = None"),
        ("if tap and ", "if "),
        ("len(entries) == 1 and ", ""),
        ("type(entries[0]) is Response and ", ""),
        ("tap.push(entries[0])", "[tap.push(entries[0])]"),
        (
            "tap.push(entries[0]):\ndel entries[0]",
            "tap.is_open and tap.push(entries.pop(0)):\npass",
        ),
        ("del entries[0]", "entries.clear()"),
        last(
            "del entries[0]\nself._reader_waits_on, self._size = self._mailbox, 0", "self._size = 0"
        ),
        last(
            "del entries[0]\nself._reader_waits_on, self._size = self._mailbox, 0",
            "self._reader_waits_on = self._mailbox",
        ),
        always("if not entries:"),
        last(
            "if not entries:\nif self._changed is not None or self._on_change is not None:",
            "if self._changed is not None:",
        ),
        last(
            "if not entries:\nif self._changed is not None or self._on_change is not None:",
            "if self._on_change is not None:",
        ),
        drop("self._finished = True\nself._reader.wake()"),
        ("True, None, []", "True, self._tap, []"),
        ("True, None, []", "True, None, self._entries"),
        drop("None, []\nself._tell_producer()"),
        ("with self._lock:\nif self._changed", "if True:\nif self._changed"),
        always("if self._changed is not None:"),
        ("on_change, self._on_change = self._on_change, None", "on_change = self._on_change"),
        always("if on_change is not None:"),
        last("is not None:\non_change()", "with self._lock: on_change()"),
    ),
    *rows(
        "bridges/thread_pool.py",
        drop("threading.Lock()\nself.gate.acquire()"),
        ("with self._lock:\nself._queue.append", "if True:\nself._queue.append"),
        swap("self._queue.append(work)", "self._summon()"),
        ("with self._lock:\nif (thread :=", "if True:\nif (thread :="),
        ("self.running.get(work)) is not None:", "self.running.get(work)) or True:"),
        drop("is not None:\nthread.retired = True"),
        drop("thread.scope.cancel()"),
        ("if self._queue and not self._on_its_way:", "if not self._on_its_way:"),
        ("if self._queue and not self._on_its_way:", "if self._queue:"),
        never("if self._idle:"),
        ("suppress(RuntimeError)", "suppress()"),
        ("abandon_on_cancel=True,", ""),
        ("limiter=limiter,", ""),
        uncaught("except RuntimeError:"),
        ("with self._lock:\nwork = self._queue", "if True:\nwork = self._queue"),
        (" if self._queue else None", ""),
        drop("else None\nself._on_its_way = False"),
        drop("self._on_its_way = False\nself._summon()"),
        ("if work is not None:\nwork.refuse()", "if True:\nwork.refuse()"),
        always("finally:\nwith self._lock:"),
        drop("with self._lock:\nthread.retired = True"),
        always("thread.retired = True\nif thread in self._idle:"),
        drop("if thread in self._idle:\nself._idle.remove(thread)"),
        drop("thread.gate.release()"),
        always("while True:\nwith self._lock:"),
        drop("if work is None:\nself._on_its_way = False"),
        drop("del self.running[work]"),
        (" and not thread.retired", ""),
        drop("retired else None\nself._summon()"),
        ("elif thread.retired:", "elif False:"),
        always("_IDLE_TIME):\nwith self._lock:"),
        always("with self._lock:\nif thread in self._idle:"),
        ("return self._idle.remove(thread)", "return"),
        drop("thread.gate.acquire()"),
    ),
    *rows(
        "bridges/handler_loop.py",
        never("if (task := running.task) is None:"),
        drop("self._tasks.add(task)"),
        drop("task.add_done_callback(self._tasks.discard)"),
        always("if not self._is_counting:"),
        drop("-> None:\nself._is_counting = False"),
        always("if handler_loop.get() is None:"),
        ("programs_loop.get() or ", ""),
        always("with _starting:"),
        always("if os.getpid() not in _standing:"),
        ("if os.getpid() not in _standing:", "if not _standing:"),
        always("while True:"),
        ("suppress(SystemExit, KeyboardInterrupt)", "suppress(SystemExit)"),
        ("suppress(SystemExit, KeyboardInterrupt)", "suppress(KeyboardInterrupt)"),
        (", daemon=True", ""),
        drop("await ended.wait(loop)\nended.result()"),
        ("except BaseException as exc:", "except Exception as exc:"),
        drop("mailbox.post(scope.cancel)"),
        (", context=context", ""),
        drop("await entered.wait(mailbox)"),
        drop("variable.set(value)"),
        uncaught("except CallError as error:"),
        drop("error)\nawait left.wait(mailbox)"),
        drop("left.result()"),
        drop("left.result()\nended.result()"),
        never("if not outputs:"),
        always("if not left.done:"),
        drop("loop.post(lambda: loop.loop.call_soon(tasks[0].cancel))"),
        ("loop.loop.call_soon(tasks[0].cancel)", "tasks[0].cancel()"),
        always("if running.task is None:"),
        never("if running.task is None:"),
        (", shield=True", ""),
        ("move_on_after(CLOSE_TIME, ", "CancelScope("),
        ("elif on_abandoned is not None:", "else:"),
        drop("left.when_done(partial(_forget_failures, ended, left))"),
    ),
    *rows(
        "bridges/portal.py",
        drop("mailbox.on_close.add(self.give_up)"),
        (
            "mailbox.on_close.add(self.give_up)\nif mailbox.is_closed:",
            "closed = mailbox.is_closed; mailbox.on_close.add(self.give_up)\nif closed:",
        ),
        never("if mailbox.is_closed:"),
        ("self._mailbox.post(self._scope.cancel)", "self._scope.cancel()"),
        drop("self._mailbox.on_close.discard(self.give_up)"),
        uncaught("except CallError as error:"),
        ("(Exception, KeyboardInterrupt)", "Exception"),
        ("(Exception, KeyboardInterrupt)", "KeyboardInterrupt"),
        drop("finally:\nself.give_up()"),
        always("if self._nursery is None:"),
        (", context=context", ""),
        ("context.run(self._nursery.start_soon, ", "self._nursery.start_soon("),
        uncaught("except RuntimeError:"),
        drop("finally:\ntask.cancel()"),
    ),
    *rows(
        "bridges/trio_thread.py",
        ("partial(copy_context().run, self._run)", "self._run"),
        uncaught("except BaseException as exc:"),
        (
            "self.stopped.settle(None, exc)",
            "self.opened.settle(None, exc); self.stopped.settle(None, exc)",
        ),
        drop("self.stopped.settle()"),
        ("self.stopped.failure or ", ""),
        (" or connection_closed()", ""),
        drop("programs_loop.set(self._asyncio_loop)"),
        ("background() as", "trio.open_nursery() as"),
        ("if at_once or ", "if "),
        (" or not self.opened.done", ""),
        always("if at_once or not self.opened.done:"),
        ("self._mailbox.when_done(lambda: ", "("),
    ),
    *rows(
        "bridges/waker.py",
        drop("end.setblocking(False)"),
        uncaught('b"!")\nexcept OSError:'),
        uncaught("4096)\nexcept OSError:"),
    ),
    *rows("bridges/own_thread.py", (", daemon=True", ""), never("while os.getpid() != pid:")),
    *rows("bridges/runtimes.py", never('if name not in ("trio", "asyncio"):')),
]


def pattern(text):
    """Matches the text, and captures each line break with its indentation."""
    return re.compile(r"(\n *)".join(map(re.escape, text.split("\n"))))


def mutated(source, text, replacement):
    (match,) = pattern(text).finditer(source)
    lines = zip(("", *match.groups()), replacement.split("\n"), strict=True)
    return source[: match.start()] + "".join(map("".join, lines)) + source[match.end() :]


def relevant_tests(file):
    return ROOT / "tests" / file.replace("/", "/test_")


class HangLimit:
    def pytest_runtest_logstart(self):
        signal.alarm(HANG_TIME)


def start(original, copy, file, source):
    """Fork a process that tests a copy of the package, in which the file has this source."""
    compile(source, file, "exec")  # A row that breaks the syntax would prove nothing.
    if pid := os.fork():
        return pid
    code = pytest.ExitCode.INTERNAL_ERROR
    try:
        signal.alarm(30)
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        shutil.copytree(original, copy / "alkcall")
        (copy / "alkcall" / file).write_text(source)
        sys.path.insert(0, str(copy))
        assert importlib.import_module("alkcall").__file__.startswith(str(copy))
        options = "-x --noconftest --assert=plain --tb=no -p no:cacheprovider -p pytest_trio.plugin"
        options += " -p no:unraisableexception"  # A leak would hide the exit code of a failure.
        code = pytest.main([*options.split(), str(relevant_tests(file))], plugins=[HangLimit()])
    finally:
        os._exit(code)


def outcomes(original, sources):
    """Test each (file, source), a few at a time. Returns their exit codes in order."""
    waiting, running, codes = list(enumerate(sources)), {}, {}
    while waiting or running:
        while waiting and len(running) < AT_ONCE:
            index, (file, source) = waiting.pop()
            running[start(original, original.with_name(str(index)), file, source)] = index
        pid, status = os.wait()
        index = running.pop(pid)
        codes[index] = os.waitstatus_to_exitcode(status)
        shutil.rmtree(original.with_name(str(index)), ignore_errors=True)
    return [codes[index] for index in range(len(sources))]


def main(choices):
    chosen = {
        number: row
        for number, row in enumerate(GUARDS)
        if not choices or any(choice == str(number) or choice in row[0] for choice in choices)
    }
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    for name in ("asyncio", "trio.testing", "unittest.mock", "msgspec"):
        importlib.import_module(name)  # Once here, and not in each fork
    with tempfile.TemporaryDirectory() as folder:
        original = shutil.copytree(ROOT / "alkcall", Path(folder, "original"))
        sources = {file: (original / file).read_text() for file, _, _ in chosen.values()}
        mutants = [(file, mutated(sources[file], *change)) for file, *change in chosen.values()]
        for file, code in zip(sources, outcomes(original, sources.items()), strict=True):
            if code != PASSED:
                sys.exit(f"{relevant_tests(file)} fails even with no guard removed")
        codes = dict(zip(chosen, outcomes(original, mutants), strict=True))
    survivors = [number for number, code in codes.items() if code not in (FAILED, HUNG)]
    for number in survivors:
        print(f"row {number} survived (exit code {codes[number]}): {GUARDS[number]}")
    print(f"{len(chosen)} guards, {len(survivors)} survivors")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
