// What the two open62541 peers share. Options are name=value arguments. A command is one line of
// words between tabs, and its answer is one line of JSON.
#include <open62541/plugin/log_stdout.h>
#include <open62541/types.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MOST_WORDS 8

static char **arguments;
static FILE *answers;

// The library logs to standard output, which here carries the answers.
static void begin(char **argv) {
    arguments = argv + 1;
    answers = fdopen(dup(STDOUT_FILENO), "w");
    setvbuf(answers, NULL, _IOLBF, 0);
    setvbuf(stdin, NULL, _IONBF, 0);
    dup2(STDERR_FILENO, STDOUT_FILENO);
}

static char *option(const char *name) {
    size_t length = strlen(name);
    for (char **each = arguments; *each; each++) {
        if (!strncmp(*each, name, length) && (*each)[length] == '=') return *each + length + 1;
    }
    return NULL;
}

static UA_UInt32 number(const char *name, UA_UInt32 usual) {
    return option(name) ? (UA_UInt32)atol(option(name)) : usual;
}

// The bytes of the file that an option names, or none.
static UA_ByteString file(const char *name) {
    UA_ByteString bytes = UA_BYTESTRING_NULL;
    FILE *opened = option(name) ? fopen(option(name), "rb") : NULL;
    if (opened) {
        UA_ByteString_allocBuffer(&bytes, 1 << 16);
        bytes.length = fread(bytes.data, 1, bytes.length - 1, opened);
        fclose(opened);
    }
    return bytes;
}

static void must(UA_StatusCode status) {
    if (status == UA_STATUSCODE_GOOD) return;
    fprintf(answers, "%s\n", UA_StatusCode_name(status));
    exit(1);
}

// Fills in the words of the next command if one is waiting. It ends the program with the input.
static bool next_command(char *words[MOST_WORDS]) {
    static char line[1 << 16];
    if (poll(&(struct pollfd){.fd = STDIN_FILENO, .events = POLLIN}, 1, 5) < 1) return false;
    if (!fgets(line, sizeof line, stdin)) exit(0);
    for (int place = 0; place < MOST_WORDS; place++) words[place] = strtok(place ? NULL : line, "\t\n");
    return true;
}
