"""The database, the web port, training and alerts."""

import re
from typing import Annotated, Literal

from pydantic import Field

from fadecast.errors import UsageError
from fadecast.settings.section import Port, Positive, Section, read_secret


class Storage(Section):
    """The [storage] section, which names the database and limits what it keeps."""

    url: str = "sqlite:///fadecast.db"
    password_file: str | None = None
    keep_samples_days: Annotated[float, Field(ge=2)] | None = None
    max_cells: Annotated[int, Field(ge=1)] = 100_000

    def password(self) -> str | None:
        """Read the database's password from the environment or its file."""
        return read_secret("FADECAST_DATABASE_PASSWORD", self.password_file, "storage.password_file")


class Web(Section):
    """The [web] section, which says where the dashboard listens."""

    enabled: bool = True
    host: str = "127.0.0.1"
    port: Port = 8787
    token_file: str | None = None

    def token(self) -> str | None:
        """Read the dashboard's access token from the environment or its file."""
        return read_secret("FADECAST_WEB_TOKEN", self.token_file, "web.token_file")


class Training(Section):
    """The [training] section, which holds the piecewise model's hyperparameters and says when to retrain."""

    automatic: bool = True
    check_every_minutes: Positive = 10.0
    splitter: Literal["curvature", "kmeans", "nelder-mead"] = "curvature"
    feature_count: Annotated[int, Field(ge=1, le=74)] = 5
    correlation_limit: Annotated[float, Field(gt=0, le=1)] = 0.85
    improvement_threshold: Annotated[float, Field(ge=0)] = 0.01
    max_submodels: Annotated[int, Field(ge=1, le=50)] = 10
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0


class Alerts(Section):
    """The [alerts] section, which says when alerts are raised and where they are sent."""

    enabled: bool = True
    eol_near_days: Positive = 3.0
    silent_minutes: Positive = 60.0
    max_temperature_c: float = 60.0
    faster_than_days: Annotated[float, Field(ge=0.5, le=30)] = 3.0
    old_data_per_hour: Annotated[int, Field(ge=0)] = 10
    topic: Annotated[str, Field(pattern=r"^[^#+$\s][^#+\s]*$")] = "fadecast/alerts"
    webhook_url: str | None = None
    webhook_url_file: str | None = None
    webhook_format: Literal["auto", "json", "slack", "teams", "discord", "google-chat", "ntfy"] = "auto"

    def webhook(self) -> str | None:
        """Read the webhook's address from the environment, its file or the setting, and check its form."""
        url = read_secret("FADECAST_WEBHOOK_URL", self.webhook_url_file, "alerts.webhook_url_file")
        url = url or self.webhook_url
        if url and not re.fullmatch(r"https?://[!-~]+", url):
            raise UsageError("alerts.webhook_url must start with http:// or https://, and have no spaces.")
        return url
