from pathlib import Path
from typing import TYPE_CHECKING

import click

from flowmod.cli.import_options import history_option, import_options
from flowmod.output.console import emit_json, json_option, say, show_table

if TYPE_CHECKING:
    from flowmod.history.scada.options import ImportOptions


@click.command()
@click.argument("inp", metavar="[NETWORK.inp]", required=False, type=click.Path(path_type=Path))
@click.option(
    "--out", required=True, metavar="SITE", type=click.Path(path_type=Path), help="The file to write."
)
@click.option(
    "--code-page", metavar="NAME", help="The encoding of a file that is not Unicode, such as cp1250."
)
@history_option("A SCADA export, for a zone that has no model.")
@import_options
@json_option
def command(
    inp: Path | None,
    out: Path,
    code_page: str | None,
    history: tuple[Path, ...],
    options: "ImportOptions",
    as_json: bool,
) -> None:
    """Write a commented site file, from an EPANET network or from a zone's readings.

    \b
    Examples:
      flowmod init town.inp --out town.toml
      flowmod init --history scada.csv --out zone.toml
    """
    if inp and history:
        raise click.UsageError(
            "Give NETWORK.inp or --history, not both. With a model, the readings go to "
            "flowmod optimize --history."
        )
    if inp:
        _init_network(inp, out, code_page, as_json)
    elif history:
        from flowmod.logged_zone.commands import init_zone

        init_zone(history, options, out, as_json)
    else:
        raise click.UsageError("Give NETWORK.inp or, for a zone that has no model, --history FILE.")


def _init_network(inp: Path, out: Path, code_page: str | None, as_json: bool) -> None:
    from flowmod.output.files import staged_file
    from flowmod.site.proposal import propose
    from flowmod.site.template import site_text

    with staged_file(out) as draft:
        proposal = propose(inp, code_page)
        draft.write_text(site_text(proposal, inp, out.parent), encoding="utf-8")
    for note in proposal.notes:
        say(f"warning: {inp}: {note}")
    rows = [(device.name, device.kind, device.link) for device, _ in proposal.devices]
    if as_json:
        devices = [dict(zip(("name", "kind", "link"), row, strict=True)) for row in rows]
        emit_json({"site": out, "devices": devices, "tanks": proposal.tanks, "left_out": proposal.left_out})
        return
    if rows:
        show_table(("device", "kind", "link"), rows)
    say(f"Wrote {out}. Put in your minimum pressure, then run: flowmod check {out}")
    if proposal.left_out:
        say("The file says why other valves, pumps or feeds are not proposed.")
    if not rows:
        say(
            "No valve or pump here can control pressure, so flowmod optimize has nothing to plan. To find "
            f"where a PRV would help, run: flowmod place {out} --valves 1 --out placed"
        )
    if proposal.tanks and proposal.tank_pumps:
        say(f"Pumps fill this network's tanks. To plan them, run: flowmod schedule {out} --out schedule")
