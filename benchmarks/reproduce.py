"""Runs the whole evaluation, and writes the results page from its output.

    python benchmarks/reproduce.py DATA OUT [SECTION[/ROW] ...] [--jobs 2]

Each row's output is kept in the folder OUT, and the page is OUT/results.md. An interrupted run goes on where
it stopped. To measure a row again, delete its files. --list names the rows.
"""

import json
import os
import platform
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import page
from plan import SECTIONS

ROOT = Path(__file__).resolve().parents[1]
PROGRAMS = {"blacklight": [sys.executable, "-m", "blacklight"], "python": [sys.executable]}
# One thread each, so that a result does not depend on the number of cores.
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def select(names):
    everything = {
        f"{section.name}/{row.name}": (section, row) for section in SECTIONS for row in section.rows
    }
    chosen = {}
    for name in names or [section.name for section in SECTIONS]:
        found = {key: job for key, job in everything.items() if name in (key, job[0].name)}
        if not found:
            raise click.UsageError(f"no section or row is called {name!r}; --list names them")
        chosen |= found
    return chosen


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}"


def measure(section, row, data, out):
    """Whether the row's output is now there."""
    if page.output_of(out, section, row) is not None:
        return True
    name, command = f"{section.name}/{row.name}", section.command_of(row)
    program, *words = (str(data) if word == "DATA" else word for word in shlex.split(command))
    if section.command:
        words += ["--json", "--resume", str(out / "runs" / f"{name}.jsonl")]
    click.echo(f"{name}: {command}", err=True)
    done = subprocess.run(
        [*PROGRAMS[program], *words], cwd=ROOT, env=os.environ | THREADS, capture_output=True, text=True
    )
    if done.returncode:
        click.echo(f"{name} failed:\n{done.stderr[-2000:]}", err=True)
        return False
    lines = done.stdout.splitlines()
    output = [json.loads(line) for line in lines] if section.command else lines
    path = page.path_of(out, section, row)
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")
    items = ",\n".join(map(json.dumps, output))
    heading = json.dumps({"command": command, "machine": machine()})
    unfinished.write_text(f'{heading[:-1]}, "output": [\n{items}\n]}}\n')
    unfinished.replace(path)
    return True


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path))
@click.argument("out", type=click.Path(file_okay=False, resolve_path=True, path_type=Path))
@click.argument("names", metavar="[SECTION[/ROW]]...", nargs=-1)
@click.option("--jobs", type=click.IntRange(min=1), default=1, help="Rows to run at once.")
@click.option("--list", "only_list", is_flag=True, help="Name the rows, and run nothing.")
def main(data, out, names, jobs, only_list):
    chosen = select(names)
    if only_list:
        for name, (section, row) in chosen.items():
            click.echo(f"{name}{'' if page.output_of(out, section, row) is None else ' (done)'}")
        return
    untimed = [job for job in chosen.values() if not job[0].timed]
    with ThreadPoolExecutor(jobs) as pool:
        finished = list(pool.map(lambda job: measure(*job, data, out), untimed))
    finished += [measure(section, row, data, out) for section, row in chosen.values() if section.timed]
    out.mkdir(parents=True, exist_ok=True)
    (out / "results.md").write_text(page.render(out), encoding="utf-8")
    click.echo(out / "results.md")
    if not all(finished):
        raise click.ClickException(f"{finished.count(False)} of {len(finished)} rows failed")


if __name__ == "__main__":
    main()
