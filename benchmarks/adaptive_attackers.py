"""The paper's adaptive attackers, blinding and dilution against the standard profile on CIFAR-10.

    python benchmarks/adaptive_attackers.py DATA --resume adaptive.resume

Each line of ROWS is a `blacklight evaluate image` command, and its results are printed as JSON Lines.
"""

from __future__ import annotations

import json

import click
from click.testing import CliRunner

from blacklight.cli import main as blacklight

ROWS = [
    "--attack nes --attack hsja",
    "--attack nes --attack hsja --attack eco --subsample 10 --detect-only",
    "--attack nes --attack hsja --subsample 50 --detect-only",
    "--attack nes --attack hsja --pause",
    "--attack nes --dilute 1",
    "--attack nes --step-scale 5",
    "--attack nes --step-scale 20",
    "--attack hsja --step-scale 1000",
    "--attack nes --attack hsja --blind noise=0.0005",
    "--attack nes --attack hsja --blind noise=0.005",
    "--attack nes --blind noise=0.05",
    "--attack nes --blind shift --blind rotate --blind zoom",
    *(
        f"--attack nes --step-scale 5 --blind {kind}"
        for kind in ("shift=0.03", "resize", "brightness", "jpeg")
    ),
    "--attack eco --attack hsja --guided salt-off --baseline unsalted",
    "--attack eco --attack hsja --guided salt-on-10",
    "--attack eco --attack hsja --guided known",
    "--attack nes --attack hsja --substitute",
    "--attack nes --perfect-gradient pgd --detect-only",
    "--attack hsja --perfect-gradient cw --detect-only",
    "--attack hsja --epsilon 0.1",
    "--attack hsja --epsilon 0.2",
]


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False))
@click.option("--instances", default=4, show_default=True)
@click.option("--max-queries", default=3000, show_default=True)
@click.option("--resume", help="Keep finished runs in files whose names start with this.")
def main(data: str, instances: int, max_queries: int, resume: str | None) -> None:
    common = f"evaluate image --task cifar10 --json --instances {instances} --max-queries {max_queries}"
    for index, options in enumerate(ROWS):
        # A file for each line, because one file holds an attack at one budget only.
        kept = ["--resume", f"{resume}.{index}"] if resume else []
        outcome = CliRunner().invoke(
            blacklight, [*common.split(), "--data", data, *kept, *options.split()], catch_exceptions=False
        )
        if outcome.exit_code:
            raise click.ClickException(f"{options}: {outcome.stderr}")
        for line in outcome.stdout.splitlines():
            click.echo(json.dumps({"options": options, **json.loads(line)}))


if __name__ == "__main__":
    main()
