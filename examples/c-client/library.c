/* A navigation around the library that `navsim build` writes. */
#include <string.h>

#include "navigation.h"
#include "navsvc.h"

static const char *const MODES[] = {"initialising", "tracking", "coasting", "degraded", "recovering"};
static const char *const VERDICTS[] = {"accepted", "starting", "reset",        "gated",   "duplicate",
                                       "too_old",  "future",   "not_in_orbit", "overload"};
static navsvc nav;

void navigation_start(void) { navsvc_start(&nav, sizeof nav); }

static int submit(const Fix *fix) {
    navsvc_fix given = {.time_ns = fix->time_ns, .has_velocity = fix->size == 6};
    given.velocity_latency_s = fix->velocity_latency_s;
    for (int i = 0; i < 3; i++) {
        given.position_m[i] = fix->value[i];
        given.velocity_mps[i] = fix->value[3 + i];
        given.position_sigma_m[i] = fix->sigma[i];
        given.velocity_sigma_mps[i] = fix->sigma[3 + i];
    }
    return navsvc_submit_fix(&nav, &given);
}

void navigation_cycle(int64_t now_ns, const Fix *fixes, int count, Outcome *outcome) {
    navsvc_status status;
    navsvc_solution solution;
    navsvc_verdict given;
    for (int i = 0; i < count; i++) {
        int result = submit(&fixes[i]);
        /* When it is full, the fix that it dropped may be an older one. */
        int why = result == NAVSVC_FULL ? NAVSVC_VERDICT_OVERLOAD : NAVSVC_VERDICT_NOT_IN_ORBIT;
        if (result != NAVSVC_OK)
            outcome->verdicts[outcome->verdict_count++] = (Verdict){.time_ns = fixes[i].time_ns, VERDICTS[why]};
    }
    navsvc_step(&nav, now_ns);
    for (size_t at = 0; navsvc_get_verdict(&nav, &given, at) == NAVSVC_OK; at++) {
        Verdict *verdict = &outcome->verdicts[outcome->verdict_count++];
        *verdict = (Verdict){given.time_ns, VERDICTS[given.verdict], given.dof, {{0}, given.nis, given.test_ratio}};
        memcpy(verdict->innovation.residuals, given.residuals, sizeof given.residuals);
        for (int i = 0; i < count && given.verdict == NAVSVC_VERDICT_ACCEPTED; i++)
            if (fixes[i].time_ns == given.time_ns) outcome->fix_sent_ns = fixes[i].sent_ns;
    }
    navsvc_get_status(&nav, &status);
    outcome->mode = MODES[status.mode];
    outcome->solved = navsvc_get_solution(&nav, &solution) == NAVSVC_OK;
    if (!outcome->solved) return;
    memcpy(outcome->state, solution.position_m, sizeof solution.position_m);
    memcpy(outcome->state + 3, solution.velocity_mps, sizeof solution.velocity_mps);
    memcpy(outcome->covariance, solution.covariance, sizeof solution.covariance);
}
