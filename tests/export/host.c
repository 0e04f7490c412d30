/* Calls every function that FMI 2.0 requires of a unit for co-simulation, and prints the first
 * output after each of ten steps. The unit has two parameters and two inputs.
 * Arguments: the GUID, and the communication step. */

#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

#define OK(call) assert((call) == fmi2OK)
#define REFUSED(call) (n_logged = 0, assert((call) == fmi2Error), assert(n_logged == 1))

static int n_logged, n_blocks;

static void logger(fmi2ComponentEnvironment environment, fmi2String name, fmi2Status status,
                   fmi2String category, fmi2String message, ...)
{
    n_logged++;
}

static void *allocate(size_t count, size_t size) { return n_blocks++, calloc(count, size); }

static void release(void *block) { n_blocks--, free(block); }

static const fmi2ValueReference PARAMETER = 0, INPUTS[] = {2, 3}, OUTPUT = 4, UNKNOWN = 999;

static void start(fmi2Component c)
{
    const double parameter = 1.4, inputs[] = {0.5, -0.25};
    OK(fmi2SetupExperiment(c, fmi2False, 0, 0, fmi2False, 0));
    OK(fmi2SetReal(c, &PARAMETER, 1, &parameter));
    OK(fmi2EnterInitializationMode(c));
    OK(fmi2SetReal(c, INPUTS, 2, inputs));
    OK(fmi2ExitInitializationMode(c));
}

static double step(fmi2Component c, double time, double size)
{
    double output;
    OK(fmi2DoStep(c, time, size, fmi2True));
    OK(fmi2GetReal(c, &OUTPUT, 1, &output));
    return output;
}

int main(int argc, char **argv)
{
    const fmi2CallbackFunctions callbacks = {logger, allocate, release, NULL, NULL};
    const double h = atof(argv[2]), zero = 0, not_a_number = NAN;
    const fmi2Integer order = 1;
    double real, outputs[10];
    fmi2Integer integer;
    fmi2Boolean boolean;
    fmi2String string;
    fmi2Status status;

    assert(!strcmp(fmi2GetVersion(), "2.0") && !strcmp(fmi2GetTypesPlatform(), "default"));
    assert(!fmi2Instantiate("a", fmi2CoSimulation, "{wrong}", "", &callbacks, 0, 0));
    assert(!fmi2Instantiate("a", fmi2ModelExchange, argv[1], "", &callbacks, 0, 0));
    fmi2Component c = fmi2Instantiate("a", fmi2CoSimulation, argv[1], "", &callbacks, 0, 0);
    fmi2Component other = fmi2Instantiate("b", fmi2CoSimulation, argv[1], "", &callbacks, 0, 0);
    OK(fmi2SetDebugLogging(c, fmi2True, 0, NULL));
    REFUSED(fmi2DoStep(c, 0, h, fmi2True));

    /* A second instance, with other values, takes its steps in between. */
    start(c);
    start(other);
    OK(fmi2SetReal(other, INPUTS, 1, &zero));
    for (int k = 0; k < 10; k++) {
        OK(fmi2SetRealInputDerivatives(c, INPUTS, 1, &order, &zero));
        printf("%.17g\n", outputs[k] = step(c, k * h, h));
        assert(step(other, k * h, h) != outputs[k]);
    }
    OK(fmi2GetRealStatus(c, fmi2LastSuccessfulTime, &real));
    assert(fabs(real - 10 * h) < 1e-12);
    OK(fmi2GetBooleanStatus(c, fmi2Terminated, &boolean));
    assert(!boolean);
    assert(fmi2GetStatus(c, fmi2DoStepStatus, &status) == fmi2Discard);
    assert(fmi2GetIntegerStatus(c, fmi2DoStepStatus, &integer) == fmi2Discard);
    assert(fmi2GetStringStatus(c, fmi2PendingStatus, &string) == fmi2Discard);

    OK(fmi2GetInteger(c, NULL, 0, NULL));
    OK(fmi2GetBoolean(c, NULL, 0, NULL));
    OK(fmi2GetString(c, NULL, 0, NULL));
    OK(fmi2SetInteger(c, NULL, 0, NULL));
    OK(fmi2SetBoolean(c, NULL, 0, NULL));
    OK(fmi2SetString(c, NULL, 0, NULL));
    REFUSED(fmi2GetInteger(c, &OUTPUT, 1, &integer));
    REFUSED(fmi2GetReal(c, &UNKNOWN, 1, &real));
    REFUSED(fmi2SetReal(c, &OUTPUT, 1, &zero));
    REFUSED(fmi2SetReal(c, &PARAMETER, 1, &zero));
    REFUSED(fmi2SetReal(c, INPUTS, 1, &not_a_number));
    REFUSED(fmi2DoStep(c, 0, h, fmi2True));
    REFUSED(fmi2DoStep(c, 10 * h, -h, fmi2True));
    REFUSED(fmi2CancelStep(c));
    REFUSED(fmi2GetRealOutputDerivatives(c, &OUTPUT, 1, &order, &real));
    REFUSED(fmi2GetDirectionalDerivative(c, &OUTPUT, 1, INPUTS, 1, &zero, &real));
    OK(fmi2Terminate(c));

    /* After a reset it all repeats, and so it does from a state that was saved halfway. */
    OK(fmi2Reset(c));
    start(c);
    for (int k = 0; k < 5; k++)
        assert(step(c, k * h, h) == outputs[k]);
    fmi2FMUstate saved = NULL, loaded = NULL;
    size_t size;
    OK(fmi2GetFMUstate(c, &saved));
    OK(fmi2SerializedFMUstateSize(c, saved, &size));
    fmi2Byte *bytes = malloc(size);
    OK(fmi2SerializeFMUstate(c, saved, bytes, size));
    REFUSED(fmi2DeSerializeFMUstate(other, bytes, size - 1, &loaded));
    OK(fmi2DeSerializeFMUstate(other, bytes, size, &loaded));
    OK(fmi2SetFMUstate(other, loaded));
    for (int k = 5; k < 10; k++)
        assert(step(other, k * h, h) == outputs[k]);
    OK(fmi2FreeFMUstate(c, &saved));
    OK(fmi2FreeFMUstate(other, &loaded));
    free(bytes);

    fmi2FreeInstance(c);
    fmi2FreeInstance(other);
    fmi2FreeInstance(NULL);
    assert(!saved && !n_blocks);
    return 0;
}
