#include "filter.h"

#include <math.h>
#include <string.h>

static const double GM = 3.986004418e14, RADIUS = 6378137.0, J2 = 1.08262668e-3, SPIN = 7.292115e-5;
static const double NOISE = 1e-5;    /* m^2/s^3: stands for the rest of gravity, and for drag. */
static const double ANY_SPEED = 8e3; /* m/s: the sigma of a velocity that was not measured. */
static const double GATE_3 = 30.7, GATE_6 = 38.3; /* Chi-square, passed by all but one in 10^6. */
static const int64_t STEP_NS = 2000000000;

static double norm(const double v[3]) { return sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]); }

bool in_orbit(const Fix *fix) {
    double r = norm(fix->value);
    return r > RADIUS + 80e3 && r < 5e7 && (fix->size == 3 || norm(fix->value + 3) < 12e3);
}

/* The state's derivative: gravity, and the centrifugal and Coriolis terms of the turning frame. */
static void rates(const double x[6], double out[6]) {
    double r = norm(x), g = -GM / (r * r * r);
    double oblate = 1.5 * J2 * RADIUS * RADIUS / (r * r), polar = 5 * x[2] * x[2] / (r * r);
    memcpy(out, x + 3, 3 * sizeof *x);
    out[3] = g * x[0] * (1 + oblate * (1 - polar)) + SPIN * SPIN * x[0] + 2 * SPIN * x[4];
    out[4] = g * x[1] * (1 + oblate * (1 - polar)) + SPIN * SPIN * x[1] - 2 * SPIN * x[3];
    out[5] = g * x[2] * (1 + oblate * (3 - polar));
}

static void runge_kutta(double x[6], double dt) {
    static const double reach[4] = {0, 0.5, 0.5, 1}, weight[4] = {1, 2, 2, 1};
    double k[6] = {0}, sum[6] = {0}, trial[6];
    for (int stage = 0; stage < 4; stage++) {
        for (int i = 0; i < 6; i++) trial[i] = x[i] + reach[stage] * dt * k[i];
        rates(trial, k);
        for (int i = 0; i < 6; i++) sum[i] += weight[stage] * k[i];
    }
    for (int i = 0; i < 6; i++) x[i] += dt * sum[i] / 6;
}

/* P = F P F' + Q, with the transition matrix F by finite differences. */
static void step(Filter *f, double dt) {
    double before[6], F[6][6], FP[6][6] = {{0}};
    memcpy(before, f->x, sizeof before);
    runge_kutta(f->x, dt);
    for (int j = 0; j < 6; j++) {
        double nudged[6];
        memcpy(nudged, before, sizeof nudged);
        nudged[j] += 1;
        runge_kutta(nudged, dt);
        for (int i = 0; i < 6; i++) F[i][j] = nudged[i] - f->x[i];
    }
    for (int i = 0; i < 6; i++)
        for (int j = 0; j < 6; j++)
            for (int k = 0; k < 6; k++) FP[i][j] += F[i][k] * f->P[k][j];
    for (int i = 0; i < 6; i++)
        for (int j = 0; j <= i; j++) {
            double sum = 0;
            for (int k = 0; k < 6; k++) sum += FP[i][k] * F[j][k];
            if (i == j) sum += NOISE * (i < 3 ? dt * dt * dt / 3 : dt);
            if (i == j + 3) sum += NOISE * dt * dt / 2;
            f->P[i][j] = f->P[j][i] = sum;
        }
}

void filter_predict(Filter *f, int64_t time_ns) {
    while (f->time_ns < time_ns) {
        int64_t step_ns = time_ns - f->time_ns < STEP_NS ? time_ns - f->time_ns : STEP_NS;
        step(f, step_ns * 1e-9);
        f->time_ns += step_ns;
    }
}

/* The fix's values, with a velocity that held earlier brought up to the fix's own time. */
static void measured(const Fix *fix, double z[6]) {
    double rate[6];
    memcpy(z, fix->value, sizeof fix->value);
    rates(z, rate);
    for (int i = 3; i < fix->size; i++) z[i] += rate[i] * fix->velocity_latency_s;
}

void filter_start(Filter *f, const Fix *fix) {
    *f = (Filter){.time_ns = fix->time_ns, .fixes = 1};
    measured(fix, f->x);
    for (int i = 0; i < 6; i++) f->P[i][i] = pow(i < fix->size ? fix->sigma[i] : ANY_SPEED, 2);
}

bool filter_update(Filter *f, const Fix *fix, Innovation *out) {
    Filter next = *f;
    double z[6];
    measured(fix, z);
    filter_predict(&next, fix->time_ns);
    for (int m = 0; m < fix->size; m++) out->residuals[m] = z[m] - next.x[m];

    /* One component at a time, which needs no matrix inverse and sums to the same NIS. */
    out->nis = 0;
    for (int m = 0; m < fix->size; m++) {
        double row[6], residual = z[m] - next.x[m];
        double variance = next.P[m][m] + fix->sigma[m] * fix->sigma[m];
        memcpy(row, next.P[m], sizeof row);
        out->nis += residual * residual / variance;
        for (int i = 0; i < 6; i++) {
            next.x[i] += row[i] * residual / variance;
            for (int j = 0; j < 6; j++) next.P[i][j] -= row[i] * row[j] / variance;
        }
    }
    out->test_ratio = out->nis / (fix->size == 3 ? GATE_3 : GATE_6);
    if (!(out->test_ratio <= 1)) return false;
    next.fixes++;
    *f = next;
    return true;
}
