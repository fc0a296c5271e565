"""Starts the ACME CSE, without the behaviour that would make tests flaky."""

import os
import runpy
import socket
import threading

import flask

# At each start ACME would look up this machine's name on the network.
socket.gethostbyname = lambda _: "127.0.0.1"
# It would also give up if a request arrives while it is still adding its routes.
flask.Flask._check_setup_finished = lambda *_: None

serve, turn, changes_until_fault = flask.Flask.wsgi_app, threading.Lock(), 0


def serve_in_turn(app, request, answer):
    """Serves one request at a time.

    ACME has no transactions, so overlapping requests fail or undo each other.
    """
    global changes_until_fault
    if request["PATH_INFO"].startswith("/fail-change/"):
        changes_until_fault = int(request["PATH_INFO"].rpartition("/")[2])
        answer("200 OK", [])
        return []
    if request["REQUEST_METHOD"] != "GET":
        changes_until_fault -= 1
        if changes_until_fault == 0:
            answer("503 Service Unavailable", [])
            return []
    # The wait has a timeout, because two CSEs may each be waiting for the other.
    has_turn = "ACME_OVERLAPS" not in os.environ and turn.acquire(timeout=2)
    try:
        return serve(app, request, answer)
    finally:
        if has_turn:
            turn.release()


flask.Flask.wsgi_app = serve_in_turn
runpy.run_module("acmecse", run_name="__main__")
