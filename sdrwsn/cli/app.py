"""The command line. Commands import what they need when called, so that --help is quick."""

import typer

app = typer.Typer(
    help="Cooperative wireless sensor networks on software-defined radio.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _options() -> None:
    pass


def main() -> None:
    app(prog_name="sdrwsn")
