"""What is asked of a turbulent flow: spectra, averages, and the exact subgrid terms of a snapshot."""

from fevms import stack

stack.load()

from fevms.turbulence.averages import Averages, Profiles  # noqa: E402
from fevms.turbulence.snapshot import Snapshot  # noqa: E402
from fevms.turbulence.spectra import Spectrum, spectrum  # noqa: E402

__all__ = ["Averages", "Profiles", "Snapshot", "Spectrum", "spectrum"]
