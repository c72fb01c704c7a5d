"""python -m experiments list | all | NAME... | benchmark | public-sets | fetch"""

import argparse
import difflib
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from experiments.framework import Experiment, MissingData, Session, catalogue

_TOOLS = {"benchmark": "benchmark", "public-sets": "public_sets", "fetch": "fetch"}


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if a script broke or one asked for by name lacks its data, 2 for bad input, 130 on Ctrl-C."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if arguments and arguments[0] in _TOOLS:
        return import_module(f"experiments.{_TOOLS[arguments[0]]}").main(arguments[1:]) or 0
    parser = argparse.ArgumentParser(
        "python -m experiments",
        description="Reproduce the tables and figures of the source papers.",
        epilog=f"Other commands, each with its own --help: {', '.join(_TOOLS)}.",
    )
    parser.add_argument("names", nargs="+", metavar="NAME", help="'list', 'all', or names that 'list' shows")
    parser.add_argument("--quick", action="store_true", help="use small sizes, and write to figures/quick")
    parser.add_argument("--out", type=Path, metavar="DIR", help="one folder for all files (default: figures/PAPER)")
    options = parser.parse_args(arguments)
    known = catalogue()
    if options.names == ["list"]:
        for name, found in known.items():
            print(f"{name:{max(map(len, known))}}  {found.titles[name]}")
        return 0
    everything = "all" in options.names
    for name in options.names:
        if name != "all" and name not in known:
            hint = "".join(f"; did you mean {near}?" for near in difflib.get_close_matches(name, known, 1))
            parser.error(f"'list' shows no experiment {name!r}{hint}")
    chosen = list(dict.fromkeys(known[name] for name in (known if everything else options.names)))
    try:
        out = options.out or Path("figures/quick" if options.quick else "figures")
        session = Session(out, options.quick, by_paper=options.out is None)
    except (OSError, ValueError) as error:
        parser.error(f"--out: {error}")
    try:
        endings = [_run(session, found, f"[{k}/{len(chosen)}]") for k, found in enumerate(chosen, 1)]
    except KeyboardInterrupt:
        session.progress(f"Interrupted. The finished tables are in {session.out}.")
        return 130
    if skipped := [name for e, ending in zip(chosen, endings, strict=True) if ending == "skipped" for name in e.titles]:
        session.progress(f"Skipped for want of public problems: {', '.join(skipped)}")
    counts = ", ".join(f"{endings.count(ending)} {ending}" for ending in dict.fromkeys(endings))
    session.progress(f"{counts}; see {session.out / 'README.md'}")
    return int("broken" in endings or ("skipped" in endings and not everything))


def _run(session: Session, experiment: Experiment, counter: str) -> str:
    session.progress(f"{counter} {', '.join(experiment.titles)}")
    try:
        session.run(experiment)
    except MissingData as missing:
        session.progress(f"  skipped: {missing}")
        return "skipped"
    except Exception:  # one broken script must not cost the others their tables
        traceback.print_exc()
        return "broken"
    return "finished"


if __name__ == "__main__":
    sys.exit(main())
