/* Stepping the model to any time. It needs model.h, and knows nothing of FMI.
 *
 * The model has a fixed step, and the state at a step depends on the inputs up to and at that step.
 * So a step is only taken for good once time has moved past it, and its inputs can no longer
 * change. Outputs come from a copy that runs ahead, with the present inputs held.
 */

#define N_GIVEN (N_PARAMETERS + N_INPUTS)
#define N_KEPT (SPLINE_REACH + 1)

/* All that changes in a simulation. It holds no pointers, so copying it saves it. */
typedef struct {
    double values[N_GIVEN + N_OUTPUTS]; /* by value reference */
    double slopes[N_INPUTS + 1];        /* of the inputs, for the next communication step */
    double state[STATE_SIZE];           /* at the last step that was taken */
    double past[N_KEPT][N_VARIABLES];   /* the variables of step k are in row k % N_KEPT */
    double origin, time;                /* of step 0, and now */
    long long n_taken;                  /* counting step 0 */
    int is_off_steps;                   /* whether any time so far lay between two steps */
} Simulation;

typedef struct {
    double work[WORK_SIZE];
    double state[STATE_SIZE];
    double variables[N_VARIABLES], latest[N_VARIABLES];
    double weights[2 * N_KEPT];
    double inputs[N_INPUTS + 1];
} Scratch;

static double steps_at(const Simulation *s, double time)
{
    return (time - s->origin) / TIME_STEP;
}

/* How near a time must be to a step to count as that step. While the caller keeps to the model's
 * steps, this allows for a step that was rounded. */
static double nearness(const Simulation *s)
{
    return s->is_off_steps ? 1e-9 + 1e-14 * fabs(s->time / TIME_STEP) : 1e-3;
}

/* Replace `state` by that of step `number`. Give 0 if it has diverged. */
static int take_step(const Simulation *s, long long number, const double *inputs, double *state,
                     Scratch *scratch)
{
    if (number == 0)
        model_start(s->values, inputs, state, scratch->work);
    else
        model_advance(state, inputs, state, scratch->work);
    return isfinite(state[0]);
}

/* Move on to the time `end`, and take the steps before it. Give 0 if the model diverges. */
static int advance_to(Simulation *s, double end, Scratch *scratch)
{
    double *inputs = s->values + N_PARAMETERS, last = steps_at(s, end);
    if (fabs(last - round(last)) > 1e-3 || (end > s->time && end - s->time < TIME_STEP / 2))
        s->is_off_steps = 1;
    for (; (double)s->n_taken < last - nearness(s); s->n_taken++) {
        double lead = fmax((double)s->n_taken - steps_at(s, s->time), 0) * TIME_STEP;
        for (int i = 0; i < N_INPUTS; i++)
            scratch->inputs[i] = inputs[i] + lead * s->slopes[i];
        if (!take_step(s, s->n_taken, scratch->inputs, s->state, scratch))
            return 0;
        memcpy(s->past[s->n_taken % N_KEPT], s->state, sizeof s->past[0]);
    }
    for (int i = 0; i < N_INPUTS; i++) {
        inputs[i] += (end - s->time) * s->slopes[i];
        s->slopes[i] = end > s->time ? 0 : s->slopes[i];
    }
    s->time = end;
    return 1;
}

/* Compute the outputs at the present time. Give 0 if the model diverges. */
static int update_outputs(Simulation *s, Scratch *scratch)
{
    double steps = steps_at(s, s->time);
    long long first = s->n_taken, count = 1;
    scratch->weights[0] = 1;
    if (steps < (double)s->n_taken - nearness(s) && s->n_taken > 0) {
        first = s->n_taken > N_KEPT ? s->n_taken - N_KEPT : 0;
        count = 2 * N_KEPT;
        steps = fmax(steps - (double)first, 0);
        spline_weights(&steps, scratch->weights, scratch->work);
    }
    memcpy(scratch->state, s->state, sizeof s->state);
    memset(scratch->variables, 0, sizeof scratch->variables);
    for (long long k = first; k < first + count; k++) {
        /* An unstable model may diverge ahead only because its inputs are held. Then the last
         * sound step stands for the later ones. */
        if (k < s->n_taken)
            memcpy(scratch->latest, s->past[k % N_KEPT], sizeof scratch->latest);
        else if (take_step(s, k, s->values + N_PARAMETERS, scratch->state, scratch))
            memcpy(scratch->latest, scratch->state, sizeof scratch->latest);
        else if (k == s->n_taken)
            return 0;
        for (int i = 0; i < N_VARIABLES; i++)
            scratch->variables[i] += scratch->weights[k - first] * scratch->latest[i];
    }
    model_outputs(scratch->variables, s->values + N_GIVEN, scratch->work);
    return 1;
}
