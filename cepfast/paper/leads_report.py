"""The table and the plot of CEPNet's leads over RMO-CG."""

import math
from typing import Any

from cepfast.link import plots
from cepfast.paper.claims import LEAD_BER, LEAD_DB
from cepfast.paper.open_settings import MATCHED, RANDOM, SHRINKS, SLOPES, Lead

_LOOKS = dict(zip(SHRINKS, (("#D55E00", "^"), ("#0072B2", "o"), ("#009E73", "s")), strict=True))


def table(leads: list[Lead]) -> tuple[str, tuple[str, ...], list[tuple[Any, ...]]]:
    header = (
        "Start",
        "Slope",
        "Shrink",
        "RMO-CG's MUI, dB",
        "Its BER at 30 dB",
        "Lead in MUI, dB",
        f"Lead at BER {LEAD_BER}, dB",
        "Nine steps in ten",
        "Fits the paper's steps",
    )
    rows = [
        (
            lead.start,
            f"{lead.slope:g}",
            f"{lead.shrink:g}",
            f"{lead.mui_db:.2f}",
            f"{lead.ber_at_30_db:.1e}",
            f"{lead.lead_in_mui:+.2f}",
            "not reached" if lead.lead_in_snr is None else f"{lead.lead_in_snr:+.2f}",
            "{:.2g} to {:.2g}".format(*lead.steps),
            "yes" if lead.fits_the_paper else "no",
        )
        for lead in leads
    ]
    return "CEPNet's lead over RMO-CG, for each start and each Armijo search", header, rows


def plot(leads: list[Lead], title: str) -> bytes:
    axes = plots.new_axes()
    for start, line in ((MATCHED, "-"), (RANDOM, "--")):
        for shrink, (color, marker) in _LOOKS.items():
            own = [lead for lead in leads if (lead.start, lead.shrink) == (start, shrink)]
            values = [math.nan if lead.lead_in_snr is None else lead.lead_in_snr for lead in own]
            style = {"color": color, "marker": marker, "markersize": 4.5, "linewidth": 1.1}
            label = f"{start.capitalize()}, shrink {shrink:g}"
            axes.plot(values, linestyle=line, markerfacecolor="white", label=label, **style)
            fitting = [i for i, lead in enumerate(own) if lead.fits_the_paper]
            axes.plot(fitting, [values[i] for i in fitting], linestyle="", **style)
    axes.axhline(LEAD_DB, color="k", linestyle=":", label=f"The paper's {LEAD_DB} dB")
    axes.axhline(0, color="k", linewidth=0.6)
    axes.set_xticks(range(len(SLOPES)), [f"{slope:g}" for slope in SLOPES])
    title += ";\nfilled markers fit the paper's steps"
    y_label = f"CEPNet's lead at BER {LEAD_BER} (dB)"
    return plots.as_file(plots.finish(axes, title, "Armijo's slope", y_label))
