"""A result and a profile in a notebook: in one line, as HTML, and as a table for pandas."""

import base64
import html
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsamp.errors import InputError
from torchsamp.records.profile import COLUMNS, PER_CV, Profile, Views
from torchsamp.report import figures
from torchsamp.report.status import Status
from torchsamp.report.text import Table, cv_labels, named_observables, tables, wells_of_each_cv


def result_in_short(summary: Mapping[str, Any]) -> str:
    if not summary:
        return "<Result: in warm-up>"
    names, verdict = cv_labels(summary), Status.of(dict(summary)).verdict.lower()
    along = ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
    return f"<Result: {verdict}; {summary['replicas']:,} replicas × {summary['steps']:,} steps along {along}>"


def result_as_html(summary: Mapping[str, Any]) -> str:
    status = Status.of(dict(summary))
    parts = [f'<p><b style="color: {status.colour}">{status.verdict}</b> ({status.progress})</p>']
    parts += [f"<p>{html.escape(text)}</p>" for text in (*status.warnings, *summary.get("notes", ()))]
    return "\n".join([*parts, *map(_as_html, tables(summary) if summary else ())])


def table_of(summary: Mapping[str, Any], name: str) -> dict[str, list[Any]]:
    """Columns of numbers, by their headings."""
    if name == "observables":
        keys = "mean", "stderr", "sd", "ess", "rhat"
        rows = [{"name": key} | {x: entry.get(x) for x in keys} for key, entry in named_observables(summary).items()]
    elif name == "wells":
        rows = [
            {"cv": cv, "place": well["place"][0] if len(well["place"]) == 1 else tuple(well["place"])}
            | {key: well[key] for key in ("probability", "stderr")}
            for cv, wells in wells_of_each_cv(summary).items()
            for well in wells
        ]
    elif name == "conformers":
        keys = "probability", "stderr", "delta_f", "delta_f_stderr"  # type: ignore[assignment]
        rows = [
            dict(zip(summary["cv_names"], each["place"], strict=True))
            | {key: each[key] for key in keys}
            | {"degeneracy": each.get("degeneracy", 1)}
            for each in summary.get("conformers") or ()
        ]
    else:
        raise InputError(f"there is no table {name!r}. Choose observables, wells or conformers.")
    if not rows:
        raise InputError(
            f"this run has no {name}. A run has them once it has finished, and conformers if it is a molecule's."
        )
    return {heading: [row[heading] for row in rows] for heading in rows[0]}


def dataframe(columns: Mapping[str, Any]) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("a DataFrame needs pandas. Install it with: pip install pandas") from None
    return pandas.DataFrame(columns)


def profile_columns(profile: Profile) -> dict[str, Any]:
    """A row to each point, with the last CV running fastest. Columns that hold nothing are left out."""
    names = profile.z_names
    columns = dict(zip(names, (z.ravel() for z in np.meshgrid(*profile.axes, indexing="ij")), strict=True))
    for name in COLUMNS[1:]:
        if name == "free_energy" or np.nan_to_num(values := getattr(profile, name)).any():
            values = getattr(profile, name)
            each = [f"{name} {cv}" for cv in names] if name in PER_CV and len(names) > 1 else [name]
            columns |= dict(zip(each, values.reshape(-1, len(each)).T, strict=True))
    return columns


def profile_as_html(profile: Profile) -> str:
    figures.free_energy_figure(profile).savefig(picture := io.BytesIO(), format="png", dpi=80)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<img src="{source}" alt="{html.escape(repr(profile))}">'


def _as_html(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{row(table[0], 'th')}{''.join(row(cells, 'td') for cells in table[1:])}</table>"


# A profile is a plain record, below all drawing in the order of imports, so it is handed its views from here.
Views.figure = staticmethod(lambda profile, path: figures.shown(figures.free_energy_figure(profile), path))
Views.dataframe = staticmethod(lambda profile: dataframe(profile_columns(profile)))
Views.html = staticmethod(profile_as_html)
