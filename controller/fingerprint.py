"""What a plan was made for, and whether that still holds for a site."""

from dataclasses import dataclass
from typing import NotRequired, TypedDict

OTHER_SITE = "a site with other devices, valves or limits"
OTHER_NETWORK = "another network file"


class PlanBasis(TypedDict):
    """What a plan rests on, in enough detail to tell a harmless edit from one that makes it wrong."""

    layout: str  # a checksum of the devices, valves and sources, in any order
    limits: dict[str, float]  # each signed so that a greater value is stricter
    meters: dict[str, str]  # name: where it is
    logged_nodes: list[str]
    hydraulics: str | None  # a checksum of the network file, without its comments, spacing and drawing
    starts_at_midnight: bool
    has_timetable: bool
    lateness_s: NotRequired[dict[str, float]]  # of each device's and meter's flow; older plans lack it


@dataclass(frozen=True)
class SiteFingerprint:
    """Checksums of a site and of its network file. A controller-only install may lack the file.

    Plans of the first release have no basis, and fit only where the checksums are the same.
    """

    site: str
    network: str | None
    basis: PlanBasis | None = None

    def differs(self, site: "SiteFingerprint") -> str | None:
        """What else a plan with this fingerprint was made for, or None if it is right for the site."""
        then, now = self.basis, site.basis
        if then is None or now is None:
            return OTHER_SITE if self.site != site.site else _other_network(self.network, site.network)
        is_stricter = any(
            name not in then["limits"] or value > then["limits"][name]
            for name, value in now["limits"].items()
        )
        has_moved = any(then["meters"].get(name, place) != place for name, place in now["meters"].items())
        if then["layout"] != now["layout"] or is_stricter or has_moved:
            return OTHER_SITE
        return _other_network(then["hydraulics"], now["hydraulics"])

    def out_of_date(self, site: "SiteFingerprint") -> str | None:
        """The first release took the model's first hour for midnight, whatever its START CLOCKTIME."""
        if self.basis is None and site.basis and not site.basis["starts_at_midnight"]:
            return "out of date: an earlier flowmod made it, and ignored the model's START CLOCKTIME"
        return None

    def why_unfit(self, site: "SiteFingerprint", *, is_schedule: bool) -> str | None:
        """Why the plan must not control the site. Curves that hold all day survive a wrong clock."""
        if other := self.differs(site):
            return f"was made for {other}"
        is_timed = is_schedule or bool(site.basis and site.basis["has_timetable"])
        return f"is {why}" if is_timed and (why := self.out_of_date(site)) else None

    def later_flows(self, site: "SiteFingerprint") -> list[str]:
        """The sources whose flows now arrive later than the plan allows for."""
        then, now = (basis.get("lateness_s", {}) if basis else {} for basis in (self.basis, site.basis))
        return [name for name, late_s in now.items() if late_s > then.get(name, late_s)]

    def has_lost_a_logger(self, site: "SiteFingerprint") -> bool:
        """Whether the plan counts on a logger at a node where the site has none."""
        return bool(
            self.basis and site.basis and set(self.basis["logged_nodes"]) - set(site.basis["logged_nodes"])
        )


def _other_network(then: str | None, now: str | None) -> str | None:
    return OTHER_NETWORK if then and now and then != now else None
