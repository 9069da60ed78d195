"""When two spellings name one sensor."""

import re

_CTF_SERIAL = re.compile(r"^(m[lrz][a-z]\d\d)-\d+$|^([bgpqr][gpr\d]\d|(?:eeg|hlc|hadc|stim|u[a-z]{3})\d{3,4})-\d{4}$")


def sensor_key(label: object) -> str:
    """Programs differ in case, in spaces ("MEG 0113") and in CTF's serial number ("MLC11-2908")."""
    return _CTF_SERIAL.sub(r"\1\2", "".join(str(label).casefold().split()))
