/* An extended Kalman filter of Earth-fixed position and velocity, under J2 gravity. */
#ifndef FILTER_H
#define FILTER_H

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    int64_t time_ns, sent_ns;
    int size; /* 3 for a position, 6 with a velocity */
    double value[6], sigma[6];
    double velocity_latency_s;
} Fix;

typedef struct {
    int64_t time_ns;
    int fixes; /* Used so far; 0 until the filter is started. */
    double x[6], P[6][6];
} Filter;

typedef struct {
    double residuals[6], nis, test_ratio;
} Innovation;

bool in_orbit(const Fix *fix);
void filter_start(Filter *f, const Fix *fix);
void filter_predict(Filter *f, int64_t time_ns);

/* Use a fix that is newer than the filter. One that fails the gate changes nothing. */
bool filter_update(Filter *f, const Fix *fix, Innovation *out);

#endif
