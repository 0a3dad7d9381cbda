from ._app.main import run

run()
