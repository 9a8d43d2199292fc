"""Run several of SciPy's optimisers side by side, so that one batched call serves them all."""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, TypeAlias

Ask: TypeAlias = Callable[[Any], Any]


class _Abandoned(BaseException):
    """Unwinds a solver whose caller has failed."""


def in_lockstep(
    solvers: Sequence[Callable[[Ask], Any]],
    answer: Callable[[list[int], list[Any]], Sequence[Any]],
) -> list[Any]:
    """Return the solvers' results. Each is given a function by which it asks its questions.

    `answer` gets the numbers of the solvers that are waiting and their questions, and runs in the
    caller's thread. A solver cannot be suspended without a thread of its own, but only one thread
    runs at a time, so the results are repeatable.
    """
    outbox: SimpleQueue[tuple[str, Any]] = SimpleQueue()
    inboxes: list[SimpleQueue[Any]] = [SimpleQueue() for _ in solvers]

    def work(number: int) -> None:
        def receive() -> Any:
            if (reply := inboxes[number].get()) is _Abandoned:
                raise _Abandoned
            return reply

        def ask(question: Any) -> Any:
            outbox.put(("question", question))
            return receive()

        try:
            receive()
            outbox.put(("result", solvers[number](ask)))
        except BaseException as error:
            outbox.put(("error", error))

    threads: list[threading.Thread] = []
    results, replies = [None] * len(solvers), dict.fromkeys(range(len(solvers)))
    try:
        for number in replies:
            (thread := threading.Thread(target=work, args=(number,), daemon=True)).start()
            threads.append(thread)
        while replies:
            questions: dict[int, Any] = {}
            for number, reply in replies.items():
                inboxes[number].put(reply)
                kind, content = outbox.get()
                if kind == "error":
                    raise content
                (questions if kind == "question" else results)[number] = content
            answers = answer(list(questions), list(questions.values())) if questions else []
            replies = dict(zip(questions, answers, strict=True))
    finally:
        for inbox, thread in zip(inboxes, threads, strict=False):
            inbox.put(_Abandoned)
            thread.join()
    return results
