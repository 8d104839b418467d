"""Models in the styles of many fields, written with no knowledge of how they would be compiled."""

import bisect
import math
from collections import namedtuple
from math import cos, exp, pi, sin, sqrt

import numpy as np
from scipy.interpolate import interp1d
from scipy.special import erf, expit

# ---------------------------------------------------------------- ecology


def holling2(x, a, h):
    return a * x / (1 + a * h * x)


def food_chain(t, y, r=1, K=10, eff=(0.5, 0.3)):
    grass, hare, lynx = y
    grazing = holling2(grass, 0.8, 0.5) * hare
    predation = holling2(hare, h=2, a=0.4) * lynx
    return [
        r * grass * (1 - grass / K) - grazing,
        eff[0] * grazing - predation - 0.2 * hare,
        eff[1] * predation - 0.05 * lynx,
    ]


ALPHA = np.array([[10, 6, 2, 0], [3, 10, 7, 1], [5, 2, 10, 4], [1, 8, 3, 10]])


def competition(t, y, r=[1, 0.7, 1.5, 1.2], immigration=None):
    N = y.copy()
    N[N < 1e-9] = 0  # extinct
    dN = np.array(r) * N * (1 - ALPHA.dot(N) / 1000)
    if immigration is not None:
        dN += immigration
    return dN


def npzd(t, y, mld=30, lat=47):
    N, P, Z, D = y[0], y[1], y[2], y[3]
    hour = (t * 24) % 24
    I0 = max(0, 400 * cos(math.radians(lat)) * sin(pi * (hour - 6) / 12))
    k = 0.04 + 0.03 * P
    light = 0
    for z in np.linspace(0, mld, 7):
        light += math.tanh(I0 * exp(-k * z) / 60)
    light /= 7
    uptake = 1.4 * min(light, N / (0.5 + N)) * P
    graze = 0.6 * Z * -math.expm1(-0.8 * P)
    dN = -uptake + 0.1 * D + 0.3 * graze
    dP = uptake - graze - 0.05 * P
    dZ = 0.4 * graze - 0.1 * Z**2
    dD = -(dN + dP + dZ)
    return dN, dP, dZ, dD


PATCH_XY = [(0, 0), (1, 2), (3, 1), (4, 4), (0, 5)]
PATCH_AREA = [12, 3, 7, 20, 1]


def metapopulation(t, y, c=0.15, e=0.6):
    out = []
    for i, (xi, yi) in enumerate(PATCH_XY):
        S = 0
        for j, (xj, yj) in enumerate(PATCH_XY):
            if i == j:
                continue
            S += y[j] * PATCH_AREA[j] * exp(-math.hypot(xi - xj, yi - yj) / 2)
        out.append(c * S * (1 - y[i]) - e / sqrt(PATCH_AREA[i]) * y[i])
    return out


# ---------------------------------------------------------------- epidemiology


def seir_lockdown(t, y, R0=3, lockdown=(3, 7), beds=40):
    S, E, I_, R, D = y
    N = sum(y[:-1])
    gamma, sigma = 1 / 4, 1 / 3
    beta = R0 * gamma
    if lockdown[0] <= t < lockdown[1]:
        beta *= 0.35
    elif int(t) % 7 in (5, 6):  # weekend
        beta *= 0.8
    ifr = 0.01 if beds >= 0.1 * I_ else 0.03
    new = beta * S * I_ / N
    return np.array(
        [-new, new - sigma * E, sigma * E - gamma * I_, (1 - ifr) * gamma * I_, ifr * gamma * I_]
    )


CONTACTS = [[9, 4, 1], [3, 7, 2], [1, 3, 4]]


def age_sir(t, y, q=0.06, gamma=0.25):
    S, Inf, R = y.reshape(3, -1)
    C = np.array(CONTACTS, dtype=float)
    if t > 4:
        C[0, 0] = 2  # schools shut
        C[-1, :] *= 0.5
    foi = q * C @ (Inf / (S + Inf + R))
    return np.concatenate((-foi * S, foi * S - gamma * Inf, gamma * Inf))


def erlang_sir(t, y, beta=1.1, period=4):
    n = len(y) - 2
    rate = n / period
    s, *stages, r = y
    inc = beta * s * sum(stages)
    flows = [inc] + [rate * x for x in stages]
    return [-inc] + [a - b for a, b in zip(flows, flows[1:])] + flows[-1:]


def malaria(t, y, pars=None):
    p = {"a": 0.3, "b": 0.4, "c": 0.5, "m": 8, "r": 1 / 20, "mu": 0.12, "eip": 10}
    if pars:
        p.update(pars)
    state = dict(zip(["x", "z"], y))
    m = p["m"] * (1 + 0.5 * np.cos(2 * np.pi * t / 12))
    dx = m * p["a"] * p["b"] * state["z"] * (1 - state["x"]) - p["r"] * state["x"]
    dz = p["a"] * p["c"] * state["x"] * (np.exp(-p["mu"] * p["eip"]) - state["z"])
    return [dx, dz - p["mu"] * state["z"]]


# ---------------------------------------------------------------- hydrology and soils

RAIN = [0, 0, 12, 31, 8, 0, 0, 2, 17, 0]  # mm/day
TAIR = np.array([-4, -2, -1, 1, 3, 6, 5, 2, 0, 4])


def snow_bucket(t, y, FC=150, ddf=3, BETA=2):
    day = min(int(t), len(RAIN) - 1)
    P = RAIN[day]
    T = TAIR[day]
    snow, soil, gw = y
    if T <= 0:
        snowfall, rain, melt = P, 0, 0
    else:
        snowfall = 0
        rain = P
        melt = min(ddf * T, snow * 4)
    recharge = (rain + melt) * (soil / FC) ** BETA
    et = (T > 0) * 0.4 * T * np.clip(soil / (0.7 * FC), 0, 1)
    return [snowfall - melt, rain + melt - recharge - et, recharge - gw / 15]


def nash_cascade(t, y, k=1.5, area_km2=36):
    rain = np.interp(t, [0, 1, 2, 4, 5], [0, 6, 14, 3, 0])
    inflow = rain * 1e-3 * area_km2 * 1e6 / 3600  # mm/h -> m3/s
    return -np.diff(np.r_[inflow, y]) / k


stage_area = interp1d([0, 2, 5, 9, 15], [1e3, 8e3, 3e4, 7e4, 2e5], fill_value="extrapolate")


def spillway(t, y, crest=6, width=4):
    h = y[0]
    Qin = 2 + 25 * (t / 3) ** 2 * np.exp(2 * (1 - t / 3))
    Qout = 0.6 * 0.3 * np.sqrt(2 * 9.81 * h)
    if h > crest:
        Qout = Qout + 1.7 * width * (h - crest) ** (3 / 2)
    return [(Qin - Qout) * 3600 / float(stage_area(h))]


def soil_column(t, y, Ks=0.8, porosity=0.45):
    NL = y.shape[0]
    dz = [5] * 2 + [10] * (NL - 2)
    q = np.zeros(NL + 1)
    q[0] = 0.5 if t < 3 else -0.02
    for k in range(1, NL):
        se = 0.5 * (y[k - 1] + y[k]) / porosity
        grad = (y[k] - y[k - 1]) / (0.5 * (dz[k] + dz[k - 1]))
        q[k] = Ks * se**5 - 12 * se**3 * grad
    q[NL] = Ks * pow(y[-1] / porosity, 5)
    return (q[:-1] - q[1:]) / dz


# ---------------------------------------------------------------- chemistry

R_GAS = 8.314
NU = np.array([[-1, -1, 1, 0, 0], [1, 1, -1, 0, 0], [0, 1, -1, 1, 0], [0, 0, 0, -2, 1]])


def mass_action(t, y, k=(2, 0.5, 1, 0.3)):
    order = np.where(NU < 0, -NU, 0)
    v = k * np.prod(y**order, axis=1)
    return NU.T @ v


def cstr(t, y, Tc=20, tau=2):
    def arrhenius(T, A=2e6, Ea=42_000):
        return A * math.exp(-Ea / (R_GAS * T))

    Ca, T = y
    assert T > 0, "temperature is in kelvin"
    r = arrhenius(T) * Ca
    dydt = [None] * 2
    dydt[0] = (1 - Ca) / tau - r
    dydt[1] = (310 - T) / tau + 45 * r - 1.2 * (T - (Tc + 273.15))
    return dydt


def ocean_ph(t, y, pco2=420):
    dic, alk = y * 1e-6
    K1, K2, KB = 10**-5.85, 10**-8.97, 10**-8.6
    lo, hi = 4, 11
    it = 0
    while hi - lo > 1e-10 and it < 60:
        pH = (lo + hi) / 2
        H = 10**-pH
        den = H * H + K1 * H + K1 * K2
        if dic * (K1 * H + 2 * K1 * K2) / den + 4.1e-4 * KB / (KB + H) - H > alk:
            hi = pH
        else:
            lo = pH
        it += 1
    co2 = 1e6 * dic * H * H / den
    calcif = 3 * max(pH - 7.8, 0)
    return np.array([0.8 * (0.029 * pco2 - co2) - calcif, -2 * calcif])


def brusselator_ring(t, y, A=1, B=2.6, D=(0.2, 0.8)):
    lap = lambda w: np.roll(w, 1) + np.roll(w, -1) - 2 * w  # noqa: E731
    u = y[::2]
    v = y[1::2]
    f = np.empty_like(y)
    f[::2] = A - (B + 1) * u + u**2 * v + D[0] * lap(u)
    f[1::2] = B * u - u**2 * v + D[1] * lap(v)
    return f


def fed_batch(t, y, mumax=0.45, feed_mL_min=2):
    """Haldane growth with product inhibition; time in hours, volume in litres."""
    X, S, P, V = (max(v, 0.0) for v in y)
    F = feed_mL_min * 60 / 1000 if all([t >= 4, S < 10, V < 3]) else 0
    try:
        D = F / V
    except ZeroDivisionError:
        D = 0
    mu = mumax * S / (1 + S + S * S / 40) * math.fabs(1 - P / 60) ** 0.5
    dy = np.zeros((4, 1))
    dy[0] = (mu - D) * X
    dy[1] = D * (100 - S) - 2 * mu * X
    dy[2, 0] = (0.6 * mu + 0.01) * X - D * P
    dy[3, 0] = F
    return dy[:, 0]


def coagulation(t, y, K0=0.1):
    n = y.size
    d = [0 for _ in range(n)]
    for i in range(1, n + 1):
        for j in range(1, n + 1):
            w = K0 * (i ** (1 / 3) + j ** (1 / 3)) * y[i - 1] * y[j - 1]
            d[i - 1] -= w
            if i + j <= n:
                d[i + j - 1] += w / 2
    return d


# ---------------------------------------------------------------- climate

YEAR = 365 * 24 * 60 * 60
LATS = np.arange(7.5, 90, 15)


def budyko(t, y, S0=1361, ice_T=-10):
    x = np.sin(np.deg2rad(LATS))
    insol = S0 / 4 * (1 - 0.482 * (3 * x**2 - 1) / 2)
    albedo = np.full(len(y), 0.3)
    albedo[y < ice_T] = 0.62
    Tbar = np.average(y, weights=np.cos(np.deg2rad(LATS)))
    net = insol * (1 - albedo) - (204 + 2.17 * y) - 3.8 * (y - Tbar)
    return net * YEAR / (4186 * 1000 * 70)


def stommel(t, y, eta=(3, 1, 0.3), hosing=True):
    T, S = tuple(y)
    e1, e2, e3 = eta
    if hosing and not (t < 2 or t > 5):
        e2 += 0.4
    q = abs(T - S)
    return (e1 - T * (1 + q), e2 - S * (e3 + q))


ERUPTIONS = ((2.5, -3), (6, -1.2))


def carbon_climate(t, y, ecs=3):
    pools, (Ts, Td) = y[:4], y[4:]
    share = np.asarray([22, 22, 28, 28]) / 100
    life = np.array([np.inf, 394, 36.5, 4.3])
    emis = np.polyval([-0.02, 0.15, 10], t)
    F = 3.7 * np.log2((278 + pools.sum() / 2.12) / 278)
    F += sum(amp * exp(t0 - t) for t0, amp in ERUPTIONS if t >= t0)
    mix = 0.7 * (Ts - Td)
    return np.hstack([share * emis - pools / life, (F - 3.7 / ecs * Ts - mix) / 8, mix / 100])


def lorenz96(t, y, F=8):
    N = len(y)
    d = np.zeros(N)
    for i in range(N):
        d[i] = (y[(i + 1) % N] - y[i - 2]) * y[i - 1] - y[i]
    return d + F


# ---------------------------------------------------------------- neuroscience and cells


def morris_lecar(t, y, Iapp=95, C=20):
    V, w = y
    g = np.array([4.4, 8, 2])
    E = np.array([120, -84, -60])
    minf, winf = [(1 + np.tanh((V - h) / s)) / 2 for h, s in [(-1.2, 18), (2, 30)]]
    Iion = np.dot(g * [minf, w, 1], V - E)
    stim = Iapp * np.heaviside(t - 1, 1)
    return [(stim - Iion) / C, 0.04 * np.cosh((V - 2) / 60) * (winf - w)]


def vtrap(x, k):
    if abs(x / k) < 1e-6:
        return k * (1 - x / k / 2)
    return x / (exp(x / k) - 1)


def gate_rates(V):
    alpha = [0.1 * vtrap(-(V + 40), 10), 0.07 * exp(-(V + 65) / 20), 0.01 * vtrap(-(V + 55), 10)]
    beta = [4 * exp(-(V + 65) / 18), 1 / (1 + exp(-(V + 35) / 10)), exp(-(V + 65) / 80) / 8]
    return alpha, beta


def voltage_clamp(t, y, steps=(-65, -20, 10, -80), celsius=6.3):
    command = steps[int(t // 2) % len(steps)]
    phi = 3 ** ((celsius - 6.3) / 10)
    a, b = gate_rates(y[0])
    dy = [(command - y[0]) / 0.2]
    dy.extend(phi * (a[i] * (1 - x) - b[i] * x) for i, x in enumerate(y[1:]))
    return dy


def wilson_cowan(t, y, W=np.array([[16, -12], [15, -3]]), drive=1.25):
    h = W @ y
    h[0] += drive
    return (-y + (1 - y) * expit([1.3, 2] * (h - (4, 3.7)))) / np.array([1, 2])


def kuramoto(t, y, K=1.5):
    n = len(y)
    omega = 1 + 0.1 * (np.arange(n) - n // 2)
    adj = np.ones((n, n)) - np.eye(n)
    return omega + K / n * (adj * np.sin(y[None, :] - y[:, None])).sum(axis=1)


def repressilator(t, y, alpha=50, n=2, beta=3):
    m, p = np.split(y, 2)
    dm = 0.05 + alpha / (1 + np.power(p[[2, 0, 1]], n)) - m
    dp = beta * (m - p)
    return [*dm, *dp]


# ---------------------------------------------------------------- engineering and physics


def pid_motor(t, y, Kp=8, Ki=5, umax=12):
    cur, w, integ = map(float, y)
    ref = 10 if t % 6 < 3 else -4
    err = ref - w
    u = Kp * err + Ki * integ
    saturated = abs(u) > umax
    if saturated:
        u = math.copysign(umax, u)
    friction = 0.02 * np.sign(w) + 0.01 * w
    return [(u - 2 * cur - 0.5 * w) / 0.5, (0.5 * cur - friction) / 0.2, err * (not saturated)]


def cart_pole(t, y, M=2, m=0.3, L=1, g=9.81):
    x, th, v, om = y
    s, c = sin(th), cos(th)
    mass = np.array([[M + m, m * L * c], [m * L * c, m * L**2]])
    rhs = np.array([m * L * om**2 * s - 3 * x - v, -m * g * L * s])
    acc = np.linalg.solve(mass, rhs)
    return np.append(y[2:], acc)


def shear_building(t, y, k=(90, 70, 50), zeta=0.02):
    n = len(k)
    K = np.zeros((n, n), dtype=int)
    for i in reversed(range(n)):
        K[i, i] += k[i]
        if i:
            K[i - 1][i - 1] += k[i]
            K[i, i - 1] = K[i - 1, i] = -k[i]
    A = np.block([[np.zeros((n, n)), np.identity(n)], [-K, -zeta * K]])
    xdot = A @ y.reshape(-1, 1)
    xdot[n:] -= 2 * t * np.exp(-t) * np.sin(5 * t)
    return xdot.flatten()


MACH = [0, 0.8, 1.0, 1.2, 2, 5]
CD = [0.3, 0.32, 0.55, 0.6, 0.42, 0.3]


def sounding_rocket(t, y, thrust_lbf=900, isp=210, burn=4):
    vel = y[2:4]
    speed = np.linalg.norm(vel)
    mach = speed / 340
    for i in range(len(MACH) - 1):
        if mach < MACH[i + 1]:
            cd = CD[i] + (CD[i + 1] - CD[i]) * (mach - MACH[i]) / (MACH[i + 1] - MACH[i])
            break
    else:
        cd = CD[-1]
    T = thrust_lbf * 4.448 * float(t < burn)
    drag = 0.5 * 1.225 * math.e ** (-y[1] / 8500) * speed**2 * cd * pi * (3 * 0.0254) ** 2
    heading = math.atan2(vel[1], vel[0])
    a = (T - drag) / y[4]
    return np.array([*vel, a * cos(heading), a * sin(heading) - 9.81, -T / isp / 9.81])


def three_body(t, y, masses=(1, 1e-3, 3e-4)):
    pos = y[:6].reshape((3, 2))
    acc = np.zeros_like(pos)
    for i in range(3):
        for j in range(i + 1, 3):
            r = pos[j] - pos[i]
            r /= (r @ r + 0.01) ** 1.5
            acc[i] += masses[j] * r
            acc[j, :] -= masses[i] * r
    return list(y[6:]) + acc.ravel().tolist()


class Wall:
    def __init__(self, area, U):
        self.area = area
        self.U = U

    def loss(self, inside, outside):
        return self.area * self.U * (inside - outside)


ENVELOPE = [Wall(120, 0.3), Wall(18, 1.6), Wall(70, 0.2)]


def house(t, y, setpoint_F=68, mode="heat"):
    air, slab = y
    outside = 3 - 5 * np.cos(2 * pi * (t - 4) / 24)
    target = (setpoint_F - 32) * 5 / 9
    demand = (1 + erf(target - air)) / 2
    if mode == "heat":
        Q = 5000 * demand
    elif mode == "off":
        Q = 0
    else:
        raise ValueError(f"unknown mode {mode}")
    Q -= sum(w.loss(air, outside) for w in ENVELOPE)
    return [(Q - 400 * (air - slab)) / 900, 400 * (air - slab) / 8000]


def stuart_landau(t, y, mu=0.5, omega=2):
    z = y[0] + 1j * y[1]
    dz = (mu + 1j * omega) * z - (1 + 0.4j) * abs(z) ** 2 * z + 0.2 * np.exp(1.8j * t)
    return [dz.real, dz.imag]


# ---------------------------------------------------------------- pharmacology

GUT, CENTRAL, PERIPH, EFFECT = range(4)


def oral_pk(t, y, dose=250, wt=82, female=False):
    CL = 4 * (wt / 70) ** 0.75 * (0.85 if female else 1)
    V1, V2, Q, ka = 20, 45, 6, 1.3
    DADT = 0 * y
    for td in range(0, 12, 4):
        if 0 <= t - td < 0.5:
            DADT[GUT] += dose / 0.5
    cp = y[CENTRAL] / V1
    DADT[GUT] -= ka * y[GUT]
    DADT[PERIPH] = Q * (cp - y[PERIPH] / V2)
    DADT[CENTRAL] = ka * y[GUT] - CL * cp - DADT[PERIPH]
    DADT[EFFECT] = math.log(2) / 1.5 * (cp - y[EFFECT])
    return DADT


Tumour = namedtuple("Tumour", "growth cap kill ec50")
XENOGRAFT = Tumour(growth=0.2, cap=3000, kill=0.6, ec50=2)


def chemo(t, y, p=XENOGRAFT, starts=(0, 3, 6, 9), levels=(6, 0, 4, 0)):
    conc, live = y[:2]
    infusion = levels[bisect.bisect_right(starts, t) - 1]
    hit = p.kill * conc**2 / (p.ec50**2 + conc**2) * live
    res = [infusion - 1.1 * conc, p.growth * live * np.log(p.cap / np.sum(y[1:])) - hit]
    prev = hit
    for x in y[2:]:
        res += [prev - 0.8 * x]
        prev = 0.8 * x
    return np.asarray(res)


# ---------------------------------------------------------------- economics

BRACKETS = [(0, 0), (1, 0.2), (2, 0.4)]


def solow_tax(t, y, s=0.25, alpha=1 / 3, delta=0.05):
    k, debt = y.tolist()
    output = 1.02**t * k**alpha
    tax, left = 0, output
    for floor, rate in BRACKETS[::-1]:
        if left > floor:
            tax += rate * (left - floor)
            left = floor
    policy = round(0.02 + 0.03 * debt / output, 3)
    return s * (output - tax) - delta * k, policy * debt + 0.1 * output - tax


def replicator(t, y, mutation=0.01):
    payoff = [[0, -1, 2], [2, 0, -1], [-1, 2, 0]]
    x = y / y.sum()
    fit = np.array([sum(a * b for a, b in zip(row, x)) for row in payoff])
    return x * (fit - np.inner(x, fit)) + mutation * (x.mean() - x)


# ---------------------------------------------------------------- discrete maps


def ricker_quota(t, y, r=1.9, K=800):
    stock = y[0] * exp(r * (1 - y[0] / K))
    quota = 0
    if t >= 20 and t % 5 != 0 and stock > K // 2:
        quota = 25 * math.floor(0.2 * stock / 25)
    return [stock - quota, y[1] + quota]


def leslie(t, y, fec=(0, 1, 4, 3), surv=(0.4, 0.6, 0.5)):
    L = np.diag(surv, k=-1)
    L[0] = fec
    L[0] /= 1 + np.sum(y[1:]) / 500
    L[-1, -1] = 0.2
    return np.matmul(L, y)


def reed_frost(t, y, p=0.002, births=6):
    S, cases, R = y
    new = S * (1 - (1 - p) ** (cases + 0.1))
    year, week = divmod(int(t), 26)
    jabs = 0.1 * (S - new) if week == 0 and year > 1 else 0
    return (S - new - jabs + births, new, 0.99 * (R + cases + jabs))


def standard_map(t, y, K=0.6):
    theta, p = y
    p += K * np.sin(theta)
    theta += p
    return np.mod([theta, p], 2 * np.pi)


def izhikevich(t, y, a=0.02, b=0.2, c=-65, d=8):
    v, u, spikes = y
    if v >= 30:
        return [c, u + d, spikes + 1]
    for _ in range(2):
        v = v + 0.5 * (0.04 * v**2 + 5 * v + 140 - u + 10 * (t > 10))
        v = min(v, 30)
    return [v, u + a * (b * v - u), spikes]


def selection(t, y, s=0.08, h=0.5, m=0.02):
    def next_freq(p, sign):
        w = [1 + sign * s, 1 + sign * h * s, 1]
        geno = [math.comb(2, k) * p ** (2 - k) * (1 - p) ** k for k in range(3)]
        return (geno[0] * w[0] + geno[1] * w[1] / 2) / np.dot(geno, w)

    p = np.array([next_freq(y[i], (-1) ** i) for i in range(len(y))])
    return (1 - m) * p + m * np.mean(p)


def inventory(t, y, reorder=40, target=120, case=12):
    demand = (8, 9, 11, 10, 15, 22, 5)[int(t % 7)]
    pipeline = list(y[1:])
    stock = y[0] + pipeline.pop(0)
    stock -= min(stock, demand)
    position = stock + math.fsum(pipeline)
    pipeline.append(case * math.ceil((target - position) / case) if position < reorder else 0)
    pipeline.insert(0, stock)
    return pipeline


def opinions(t, y, eps=0.22):
    new = np.copy(y)
    for i, x in enumerate(y):
        near = np.abs(y - x) < eps
        if np.count_nonzero(near) > 1:
            new[i] = 0.7 * x + 0.3 * y[near].mean()
    loudest = np.argmax(abs(y - np.median(y)))
    new[loudest] += 0.01 * (sorted(y)[len(y) // 2] - y[loudest])
    return new


def sandpile(t, y, critical=4):
    z = np.array(y).reshape(3, 3)
    z[int(t) % 3, int(t / 3) % 3] += 1
    topples = 0
    while (z >= critical).any():
        i, j = np.unravel_index(z.argmax(), z.shape)
        z[i, j] -= critical
        for di, dj in (0, 1), (1, 0), (0, -1), (-1, 0):
            if 0 <= i + di < 3 and 0 <= j + dj < 3:
                z[i + di, j + dj] += critical / 4
        topples += 1
        if topples > 100:
            break
    return z.ravel()


def cobweb(t, y, intensity=2, capacity=(3, 5, 4, 6)):
    price, history = y[0], y[1:]
    cost = np.array([1, 2, 3, 5])
    expected = np.convolve(history, [0.5, 0.3, 0.2], mode="valid")[0]
    running = (1 / (1 + np.exp(-intensity * (expected - cost)))) * capacity
    supply = np.cumsum(running)[-1]
    n_idle = (running < 1).sum()
    clearing = np.maximum(0.5, (20 - supply) / 3 + 0.05 * n_idle)
    nxt = np.roll(y, 1)
    nxt[0] = 0.4 * price + 0.6 * clearing
    return nxt


RATES = {
    food_chain: [6, 2, 0.8],
    competition: [20, 35, 10, 50],
    npzd: [6, 0.4, 0.2, 0.1],
    metapopulation: [0.6, 0.2, 0.4, 0.8, 0.05],
    seir_lockdown: [9000, 400, 250, 10, 0],
    age_sir: [2000, 5500, 1800, 15, 30, 2, 0, 100, 50],
    erlang_sir: [0.9, 0.02, 0.01, 0.005, 0.002, 0.0],
    malaria: [0.1, 0.02],
    snow_bucket: [25, 90, 40],
    nash_cascade: [5, 4, 3, 3],
    spillway: [5.2],
    soil_column: [0.2, 0.22, 0.25, 0.28, 0.3, 0.3],
    mass_action: [2, 0.5, 0.1, 0.05, 0],
    cstr: [0.8, 305],
    ocean_ph: [2000, 2300],
    brusselator_ring: [1.1, 2.5, 0.9, 2.7, 1.3, 2.2, 0.8, 2.9],
    coagulation: [2, 0.3, 0.1, 0, 0, 0],
    budyko: [27, 23, 14, 4, -9, -17],
    stommel: [1.7, 0.9],
    carbon_climate: [140, 110, 45, 10, 1.1, 0.3],
    lorenz96: [8, 7.5, 8.2, 3, -1, 5, 6, 2],
    morris_lecar: [-30, 0.05],
    voltage_clamp: [-65, 0.05, 0.6, 0.32],
    wilson_cowan: [0.2, 0.1],
    kuramoto: [0.1, 1.4, 2.9, -2, 4.5],
    repressilator: [1, 5, 12, 2, 8, 3],
    pid_motor: [0.1, 1, 0],
    cart_pole: [0.2, 0.9, 0, -0.3],
    shear_building: [0.01, 0.02, 0.025, 0, 0, 0],
    sounding_rocket: [0, 10, 3, 30, 32],
    three_body: [0, 0, 1, 0, 0, -2.2, 0, 0, 0, 1, 0.67, 0],
    house: [16, 17],
    stuart_landau: [0.3, -0.1],
    oral_pk: [0, 20, 10, 0.5],
    chemo: [0.2, 400, 10, 5, 1],
    solow_tax: [4, 1],
    replicator: [0.5, 0.3, 0.2],
    fed_batch: [0.5, 12, 0.1, 2],
}

MAPS = {
    ricker_quota: [300, 0],
    leslie: [200, 80, 40, 15],
    reed_frost: [700, 5, 300],
    standard_map: [1, 0.7],
    izhikevich: [-65, -13, 0],
    selection: [0.1, 0.5, 0.8, 0.35],
    inventory: [70, 0, 24, 0],
    opinions: [0.05, 0.18, 0.33, 0.47, 0.62, 0.81, 0.9],
    sandpile: [1.2, 2.3, 0.4, 3.1, 2.6, 1.5, 0.7, 3.3, 2.2],
    cobweb: [3, 2.8, 3.3, 2.5],
}
