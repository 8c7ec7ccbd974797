/* calls.bin, which replaying.py writes: one of these for each call of the library. */
#include "navsvc.h"

enum { FIX, STEP, UPLOAD, BURN, RESET, RESTART };

typedef struct {
    int64_t kind, time_ns;
    union {
        navsvc_fix fix;
        navsvc_state state;
        navsvc_burn burn;
    } given;
} Call;
