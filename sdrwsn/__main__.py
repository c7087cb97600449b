"""The entry point. It imports nothing first, so that an early Ctrl-C prints no traceback."""


def main() -> None:
    try:
        from sdrwsn.cli import app

        app.main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
