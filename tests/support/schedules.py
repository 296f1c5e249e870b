"""Random schedules for the small deck: every mode, groups, a history, and all shut-ins."""

import numpy as np
from support.decks import WELLS

# Tubing that takes some 1,500 psi to lift a producer's fluid, and adds 500 to an injector's.
TUBING = """\
VFPPROD
 1 6000 LIQ WCT GOR THP ' ' FIELD BHP /
 10 1000 20000 /
 100 2000 /
 0 /
 0.5 /
 0 /
 1 1 1 1 1500 1600 4000 /
 2 1 1 1 3400 3500 5900 /
VFPINJ
 1 6000 GAS THP FIELD BHP /
 10 50000 /
 100 6000 /
 1 600 500 /
 2 6500 6400 /
"""
NETWORK = "GRUPNET\n FIELD 200 /\n SOUTH 1* 9999 /\n/\n"
RUNSPEC = "UNIFOUT\nACTDIMS\n 20 /\nVFPPDIMS\n 5 5 5 5 5 2 /\nVFPIDIMS\n 5 5 2 /\n"


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def producer(random, well):
    rate, low = random.integers(200, 900), pick(random, 1500, 2300, "1*")
    record = pick(
        random,
        f"ORAT {rate} 4* {low}",
        f"ORAT 1E6 4* {random.integers(2400, 2900)}",
        f"WRAT 1* {rate / 20} 1* 1500 1* 1500",
        f"GRAT 2* {rate / 2} 2* {low}",
        f"LRAT 3* {rate} 1* {low}",
        f"RESV 4* {rate} {low}",
        f"BHP 5* {random.integers(2400, 2900)}",
        f"BHP {rate} 4* {low}",
        f"THP 5* 1000 {random.integers(900, 1400)} 1",
        "GRUP 5* 2300",
    )
    return f"WCONPROD\n {well} OPEN {record} /\n/\n"


def injector(random):
    rate, phase = random.integers(300, 2000), pick(random, "GAS", "WATER")
    record = pick(
        random,
        f"{phase} OPEN RATE {rate} 1* 4500",
        f"{phase} OPEN RATE 1E6 1* 3400",
        f"{phase} OPEN RESV 1* {rate} 4500",
        f"{phase} OPEN BHP 2* {random.integers(3200, 3600)}",
        f"GAS OPEN THP 2* 6000 {random.integers(2700, 3100)} 1",
        f"{phase} OPEN GRUP 2* 3500",
    )
    return f"WCONINJE\n I1 {record} /\n/\n"


def event(random, number):
    well, rate = pick(random, "P1", "P2"), random.integers(300, 1200)
    either, status = pick(random, well, "I1"), pick(random, "SHUT", "STOP", "OPEN", "OPEN")
    return pick(
        random,
        producer(random, well),
        producer(random, well),
        injector(random),
        f"WELOPEN\n {either} {status} /\n/\n",
        f"WELOPEN\n {either} {status} /\n/\n",
        f"WELOPEN\n {well} {pick(random, 'SHUT', 'OPEN')} 0 0 0 /\n/\n",
        f"COMPDAT\n {well} 2* 1 2 {pick(random, 'SHUT', 'OPEN')} 2* 0.5 /\n/\n",
        f"WELTARG\n {well} {pick(random, f'ORAT {rate}', f'LRAT {rate}', 'BHP 2600')} /\n/\n",
        f"WECON\n {well} {rate} /\n/\n",
        f"WECON\n {well} 2* 0.02 2* {pick(random, 'WELL', 'CON')} /\n/\n",
        f"WTEST\n {well} 45 E /\n/\n",
        f"WEFAC\n {either} {random.integers(5, 10) / 10} /\n/\n",
        "GEFAC\n NORTH 0.8 /\n/\n",
        group(random),
        action(number, rate * 80, either),
    )


def action(number, oil, well):
    return f"ACTIONX\n A{number} 1 /\n FOPT > {oil} /\n/\nWELOPEN\n {well} SHUT /\n/\nENDACTIO\n"


def group(random):
    rate = random.integers(300, 1200)
    return pick(
        random,
        f"GCONPROD\n FIELD ORAT {rate} 3* RATE /\n/\n",
        f"GCONPROD\n FIELD LRAT 3* {rate} RATE /\n/\n",
        f"GCONPROD\n NORTH GRAT 2* {rate / 3} 1* RATE /\n/\n",
        f"GCONINJE\n INJ GAS RATE {rate} /\n INJ WATER RATE {rate} /\n/\n",
    )


def history(random):
    mode, rate = pick(random, "ORAT", "LRAT", "RESV", "GRAT"), random.integers(200, 600)
    text = f"WCONHIST\n 'P*' OPEN {mode} {rate} {rate / 20} {rate / 2} /\n/\n"
    text += f"WCONINJH\n I1 GAS OPEN {2 * rate} /\n/\nTSTEP\n 30 /\n"
    plugged = "COMPDAT\n I1 2* 1 2 {} 2* 0.5 /\n/\nTSTEP\n 5 /\n"
    shut = (
        action(100 + rate, 100, "I1"),
        plugged.format("SHUT") + plugged.format("OPEN"),
        "WELOPEN\n I1 STOP /\n/\n",
    )
    return f"{text}{pick(random, *shut, *[''] * 5)}TSTEP\n 30 /\n"


def wider_event(random, number):
    """Lists, actions, tables, lift gas, networks, defaults and phases."""
    well, rate = pick(random, "P1", "P2"), random.integers(300, 1200)
    lists = "WLIST\n '*PROD' NEW P1 /\n '*NEWPROD' NEW P2 /\n/\n"
    condition = f"ACTIONX\n B{number} 1 /\n ( WOPT 'P*' > {rate * 90} OR /\n FWCT > 0.9 ) /\n/\n"
    return pick(
        random,
        lists + producer(random, pick(random, "'*PROD'", "'*NEWPROD'", "'*P*'")),
        f"{lists}WELTARG\n '*PROD' BHP {1500 + rate} /\n/\n",
        f"{condition}WELOPEN\n '?' SHUT /\n/\nENDACTIO\n",
        f"WCONPROD\n {well} OPEN ORAT {rate} 4* 1200 1* 1 {rate} /\n/\n",
        f"WCONPROD\n {well} OPEN LRAT 3* {rate} /\n/\n",
        f"FBHPDEF\n {1000 + rate} 5000 /\nWCONPROD\n {well} OPEN ORAT {rate} /\n/\n",
        f"WCONINJE\n I1 WATER OPEN RATE {rate} 1* 4800 /\n/\n",
        f"WCONINJE\n I1 GAS OPEN RATE {rate} 1* 3900 1* 1 /\n/\n",
        f"WGRUPCON\n {well} YES {rate} OIL /\n/\n",
        NETWORK,
    )


def wider_schedule(seed):
    random = np.random.default_rng([seed, 1])
    lifted = "WCONHIST\n 'P*' OPEN ORAT 300 15 150 1 200 /\n/\nTSTEP\n 30 /\n"
    parts = [TUBING, WELLS, *[history(random), lifted][: random.integers(3)]]
    parts += [producer(random, "P1"), producer(random, "P2"), injector(random)]
    for step in range(5):
        events = (pick(random, event, wider_event) for _ in range(random.integers(1, 4)))
        parts += [make(random, 10 * step + n) for n, make in enumerate(events)]
        parts.append(f"TSTEP\n {random.integers(1, 3)}*{random.integers(20, 60)} /\n")
    return "".join(parts)


def random_schedule(seed):
    random = np.random.default_rng(seed)
    parts = [TUBING, WELLS, *(history(random) for _ in range(pick(random, 0, 0, 1, 2)))]
    keeps_its_rate = len(parts) > 2 and random.random() < 0.5
    parts += [producer(random, "P1"), producer(random, "P2")]
    parts += [injector(random)] * (not keeps_its_rate) + [group(random)] * (random.random() < 0.4)
    for step in range(5):
        parts += [event(random, 10 * step + n) for n in range(random.integers(3))]
        parts.append(f"TSTEP\n {random.integers(1, 3)}*{random.integers(20, 60)} /\n")
    return "".join(parts)
