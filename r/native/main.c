/* An example: `./example [weights.bin] < beats.txt` reads LEADS * SAMPLES numbers for each beat,
 * parted by white space or commas, and prints the beat's class, if it has one, and its outputs. */

#include "internal/example.h"
#include "model.h"

#if LB_EXAMPLE

#include <stdio.h>

#define VALUES (LEANBEAT_LEADS * LEANBEAT_SAMPLES)

static float weights[LEANBEAT_WEIGHTS_BYTES / sizeof(float) + 1]; /* float, for its alignment */
static float beat[VALUES];
static leanbeat_state state;

static int read_beat(void) {
    int count = 0;
    while (count < VALUES && scanf("%f ,", &beat[count]) == 1 && beat[count] - beat[count] == 0)
        count++;
    return count;
}

int main(int argc, char **argv) {
    const char *path = argc > 1 ? argv[1] : "weights.bin";
    FILE *file = fopen(path, "rb");
    int status, count;
    if (!file) {
        fprintf(stderr, "cannot open %s: give the path of the bundle's weights.bin\n", path);
        return 2;
    }
    status = leanbeat_init(&state, weights, fread(weights, 1, sizeof weights, file));
    fclose(file);
    if (status) {
        fprintf(stderr, "%s: %s\n", path, leanbeat_explain(status));
        return 2;
    }

    while ((count = read_beat()) == VALUES) {
        float logits[LEANBEAT_CLASSES];
        int best = 0;
        leanbeat_run(&state, beat, logits);
        for (int i = 1; i < LEANBEAT_CLASSES; i++)
            if (logits[i] > logits[best]) best = i;
        if (LEANBEAT_ONE_CLASS) printf("%s", leanbeat_class_names[best]);
        for (int i = 0; i < LEANBEAT_CLASSES; i++) printf(" %.9g", logits[i]);
        printf("\n");
    }
    if (count || !feof(stdin)) {
        fprintf(stderr, "a beat stops after %d values: give %d finite numbers\n", count, VALUES);
        return 2;
    }
    return 0;
}

#endif
