/* The functions of FMI 2.0 for co-simulation. Compile this file alone, as C99, with the standard's
 * headers on the include path. For a shared library, whose functions have no prefix, define
 * FMI2_OVERRIDE_FUNCTION_PREFIX. */

#include <math.h>
#include <stdio.h>
#include <string.h>

#include "model.h"
#include "simulation.h"

#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX MODEL_PREFIX
#endif
#include "fmi2Functions.h"

enum { INSTANTIATED = 1, INITIALIZING = 2, STEPPING = 4, TERMINATED = 8, FAILED = 16 };

/* What fmi2GetFMUstate saves. */
typedef struct {
    char guid[sizeof GUID];
    int mode, has_outputs;
    char has_warned[N_GIVEN + 1];
    Simulation simulation;
} State;

typedef struct {
    State state;
    Scratch scratch;
    fmi2CallbackFunctions callbacks;
    char name[];
} Unit;

#define UNUSED(argument) (void)(argument)

/* Begin a function that may only be called in some modes. */
#define ENTER(modes)                                                                  \
    Unit *unit = c;                                                                   \
    if (!unit)                                                                        \
        return fmi2Error;                                                             \
    if (!(unit->state.mode & (modes)))                                                \
        return report(unit, fmi2Error, __func__, "cannot be called at this stage.");  \
    Simulation *s = &unit->state.simulation;                                          \
    UNUSED(s)

#define ANY_MODE (INSTANTIATED | INITIALIZING | STEPPING | TERMINATED | FAILED)
#define REFUSE(problem) report(unit, fmi2Error, __func__, problem)

static fmi2Status report(const Unit *unit, fmi2Status status, const char *subject, const char *text)
{
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (unit->callbacks.logger)
        unit->callbacks.logger(unit->callbacks.componentEnvironment, unit->name, status, category,
                               "%s %s", subject, text);
    return status;
}

static fmi2Status diverged(Unit *unit)
{
    unit->state.mode = FAILED;
    return report(unit, fmi2Error, "The model",
                  "diverges. Keep its parameters and inputs within those of training.");
}

/* Warn, once for each, of parameters and inputs that are outside their trained ranges. */
static fmi2Status check_ranges(Unit *unit)
{
    fmi2Status status = fmi2OK;
    for (int i = 0; i < N_GIVEN; i++) {
        double value = unit->state.simulation.values[i];
        char text[160];
        if (unit->state.has_warned[i] || (value >= LOW[i] - SLACK[i] && value <= HIGH[i] + SLACK[i]))
            continue;
        snprintf(text, sizeof text, "is %g, outside the trained range [%g, %g].", value, LOW[i],
                 HIGH[i]);
        status = report(unit, fmi2Warning, NAMES[i], text);
        unit->state.has_warned[i] = 1;
    }
    return status;
}

/* Life cycle */

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c)
{
    ENTER(ANY_MODE);
    memset(&unit->state, 0, sizeof unit->state);
    memcpy(unit->state.guid, GUID, sizeof GUID);
    for (int i = 0; i < N_GIVEN; i++)
        s->values[i] = DEFAULTS[i];
    s->origin = s->time = ORIGIN;
    unit->state.mode = INSTANTIATED;
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging)
{
    UNUSED(resources), UNUSED(visible), UNUSED(logging);
    if (!callbacks || !callbacks->allocateMemory || !callbacks->freeMemory)
        return NULL;
    name = name ? name : "";
    Unit *unit = callbacks->allocateMemory(1, sizeof(Unit) + strlen(name) + 1);
    if (!unit)
        return NULL;
    memcpy(&unit->callbacks, callbacks, sizeof *callbacks);
    strcpy(unit->name, name);
    if (type != fmi2CoSimulation || !guid || strcmp(guid, GUID)) {
        REFUSE("needs the type fmi2CoSimulation, and the GUID of this unit's description.");
        callbacks->freeMemory(unit);
        return NULL;
    }
    unit->state.mode = INSTANTIATED;
    fmi2Reset(unit);
    return unit;
}

void fmi2FreeInstance(fmi2Component c)
{
    if (c)
        ((Unit *)c)->callbacks.freeMemory(c);
}

/* There are only warnings and errors, which are always logged. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String kinds[])
{
    UNUSED(on), UNUSED(n), UNUSED(kinds);
    return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop)
{
    UNUSED(has_tolerance), UNUSED(tolerance), UNUSED(has_stop), UNUSED(stop);
    ENTER(INSTANTIATED);
    if (!isfinite(start) || (HAS_ORIGIN && start < ORIGIN - 1e-3 * TIME_STEP))
        return REFUSE("needs a finite start time, no earlier than that of the training runs.");
    s->origin = HAS_ORIGIN ? ORIGIN : start;
    s->time = start;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c)
{
    ENTER(INSTANTIATED);
    unit->state.mode = INITIALIZING;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    ENTER(INITIALIZING);
    unit->state.mode = STEPPING;
    return check_ranges(unit);
}

fmi2Status fmi2Terminate(fmi2Component c)
{
    ENTER(STEPPING);
    unit->state.mode = TERMINATED;
    return fmi2OK;
}

/* Steps */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_going_back)
{
    UNUSED(no_going_back);
    ENTER(STEPPING);
    if (!(fabs(time - s->time) <= 1e-3 * TIME_STEP + 1e-7 * fabs(time - s->origin)))
        return REFUSE("must start at the time at which the last step ended.");
    if (!(step >= 0 && isfinite(step)))
        return REFUSE("needs a finite step that is not negative.");
    fmi2Status status = check_ranges(unit);
    if (!advance_to(s, fmax(time + step, s->time), &unit->scratch))
        return diverged(unit);
    unit->state.has_outputs = update_outputs(s, &unit->scratch);
    return unit->state.has_outputs ? status : diverged(unit);
}

fmi2Status fmi2CancelStep(fmi2Component c)
{
    ENTER(ANY_MODE);
    return REFUSE("has nothing to cancel, since steps are not asynchronous.");
}

/* No step is ever pending or discarded, so only the time and the end can be asked for. */
#define NO_STATUS(function, type)                                                  \
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value)   \
    {                                                                              \
        UNUSED(kind), UNUSED(value);                                               \
        return c ? fmi2Discard : fmi2Error;                                        \
    }

NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    ENTER(ANY_MODE);
    *value = s->time;
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    ENTER(ANY_MODE);
    *value = fmi2False;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

/* Values */

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real values[])
{
    ENTER(ANY_MODE);
    for (size_t i = 0; i < n; i++) {
        if (vr[i] >= N_GIVEN + N_OUTPUTS)
            return REFUSE("was given an unknown value reference.");
        if ((int)vr[i] >= N_GIVEN && !unit->state.has_outputs) {
            if (unit->state.mode == INSTANTIATED || unit->state.mode == FAILED)
                return REFUSE("has no outputs to give at this stage.");
            if (!advance_to(s, s->time, &unit->scratch) || !update_outputs(s, &unit->scratch))
                return diverged(unit);
            unit->state.has_outputs = 1;
        }
        values[i] = s->values[vr[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                       const fmi2Real values[])
{
    ENTER(INSTANTIATED | INITIALIZING | STEPPING);
    long long first = unit->state.mode == STEPPING ? N_PARAMETERS : 0;
    for (size_t i = 0; i < n; i++) {
        long long reference = vr[i];
        if (reference < first || reference >= N_GIVEN)
            return REFUSE("can only set inputs, and before the first step also parameters.");
        if (!isfinite(values[i]))
            return report(unit, fmi2Error, NAMES[reference], "must be finite.");
        s->values[reference] = values[i];
        unit->state.has_outputs = 0;
        if (unit->state.mode != STEPPING)
            s->n_taken = 0;
    }
    return fmi2OK;
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                       const fmi2Integer orders[], const fmi2Real values[])
{
    ENTER(INSTANTIATED | INITIALIZING | STEPPING);
    for (size_t i = 0; i < n; i++) {
        long long input = (long long)vr[i] - N_PARAMETERS;
        if (input < 0 || input >= N_INPUTS || orders[i] < 1 || !isfinite(values[i]))
            return REFUSE("needs inputs, orders from 1, and finite values.");
        if (orders[i] == 1) /* Within a step, an input is a straight line. */
            s->slopes[input] = values[i];
    }
    return fmi2OK;
}

#define NO_VARIABLES(function, type)                                                       \
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t n, type x[]) \
    {                                                                                      \
        UNUSED(vr), UNUSED(x);                                                             \
        ENTER(ANY_MODE);                                                                   \
        return n ? REFUSE("finds no variables of its type.") : fmi2OK;                     \
    }

NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                        const fmi2Integer orders[], fmi2Real values[])
{
    UNUSED(vr), UNUSED(orders), UNUSED(values);
    ENTER(ANY_MODE);
    return n ? REFUSE("is not supported.") : fmi2OK;
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference of[], size_t n,
                                        const fmi2ValueReference by[], size_t m,
                                        const fmi2Real seeds[], fmi2Real values[])
{
    UNUSED(of), UNUSED(n), UNUSED(by), UNUSED(m), UNUSED(seeds), UNUSED(values);
    ENTER(ANY_MODE);
    return REFUSE("is not supported.");
}

/* Saved states */

static fmi2Status save(Unit *unit, const void *state, fmi2FMUstate *saved)
{
    if (!*saved && !(*saved = unit->callbacks.allocateMemory(1, sizeof(State))))
        return report(unit, fmi2Error, "A saved state", "does not fit in memory.");
    memcpy(*saved, state, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    ENTER(ANY_MODE);
    return save(unit, &unit->state, saved);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved)
{
    ENTER(ANY_MODE);
    if (!saved)
        return REFUSE("needs a saved state.");
    memcpy(&unit->state, saved, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    ENTER(ANY_MODE);
    if (saved && *saved) {
        unit->callbacks.freeMemory(*saved);
        *saved = NULL;
    }
    return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size)
{
    UNUSED(saved);
    ENTER(ANY_MODE);
    *size = sizeof(State);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[], size_t size)
{
    ENTER(ANY_MODE);
    if (!saved || size < sizeof(State))
        return REFUSE("needs a saved state, and room for it.");
    memcpy(bytes, saved, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *saved)
{
    ENTER(ANY_MODE);
    if (size < sizeof(State) || memcmp(bytes, GUID, sizeof GUID))
        return REFUSE("needs a state that this unit saved.");
    *saved = NULL;
    return save(unit, bytes, saved);
}
