// An open62541 server, as many small devices have it: few of the standard's nodes, and hard limits.
#include <open62541/server.h>
#include <open62541/server_config_default.h>

#include "driver.h"

static UA_Server *server;
static UA_UInt16 plant;

static UA_NodeId folder(UA_NodeId parent, char *name) {
    UA_NodeId id = UA_NODEID_STRING(plant, name);
    must(UA_Server_addObjectNode(server, id, parent, UA_NS0ID(ORGANIZES), UA_QUALIFIEDNAME(plant, name),
                                 UA_NS0ID(FOLDERTYPE), UA_ObjectAttributes_default, NULL, NULL));
    return id;
}

// A length of 0 makes a scalar.
static void variable(UA_NodeId parent, char *name, void *value, size_t length, int type, bool is_writable) {
    UA_VariableAttributes attributes = UA_VariableAttributes_default;
    if (length) {
        UA_Variant_setArray(&attributes.value, value, length, &UA_TYPES[type]);
    } else {
        UA_Variant_setScalar(&attributes.value, value, &UA_TYPES[type]);
    }
    attributes.dataType = UA_TYPES[type].typeId;
    attributes.valueRank = length ? UA_VALUERANK_ONE_DIMENSION : UA_VALUERANK_SCALAR;
    attributes.arrayDimensions = &(UA_UInt32){0};
    attributes.arrayDimensionsSize = length ? 1 : 0;
    attributes.accessLevel = UA_ACCESSLEVELMASK_READ | (is_writable ? UA_ACCESSLEVELMASK_WRITE : 0);
    must(UA_Server_addVariableNode(server, UA_NODEID_STRING(plant, name), parent, UA_NS0ID(HASCOMPONENT),
                                   UA_QUALIFIEDNAME(plant, name), UA_NS0ID(BASEDATAVARIABLETYPE), attributes,
                                   NULL, NULL));
}

static void build(void) {
    UA_NodeId objects = UA_NS0ID(OBJECTSFOLDER);
    plant = UA_Server_addNamespace(server, "http://example.org/plant");
    UA_NodeId pump = folder(folder(objects, "Line1"), "Pump"), many = folder(objects, "Many");
    variable(pump, "Speed", &(UA_Double){21.5}, 0, UA_TYPES_DOUBLE, true);
    variable(pump, "Bearing.locked", &(UA_Double){0}, 0, UA_TYPES_DOUBLE, false);
    variable(pump, "Levels", (UA_Int32[]){0, 1, 2, 3, 4}, 5, UA_TYPES_INT32, true);
    variable(pump, "Bytes", (UA_Byte[]){1, 2, 3}, 3, UA_TYPES_BYTE, true);
    for (UA_UInt32 place = 0; place < number("many", 0); place++) {
        char name[16];
        snprintf(name, sizeof name, "v%u", place);
        variable(many, name, &(UA_Double){place}, 0, UA_TYPES_DOUBLE, true);
    }
}

static UA_Boolean allow(UA_Server *own, UA_AccessControl *control, const UA_NodeId *from, void *from_context,
                        const UA_NodeId *to, void *to_context) {
    (void)own, (void)control, (void)from, (void)from_context, (void)to, (void)to_context;
    return true;
}

static void configure(UA_ServerConfig *config) {
    UA_ByteString certificate = file("certificate"), key = file("key");
    UA_ByteString trusted = file("trusted"), revoked = file("revoked");
    if (certificate.length) {
        must(UA_ServerConfig_setDefaultWithSecurityPolicies(config, 0, &certificate, &key, &trusted,
                                                            trusted.length > 0, NULL, 0, &revoked,
                                                            revoked.length > 0));
    } else {
        must(UA_ServerConfig_setMinimal(config, 0, NULL));
    }
    static char url[64];
    snprintf(url, sizeof url, "opc.tcp://127.0.0.1:%s", option("port"));
    config->serverUrls = UA_String_new();
    config->serverUrls[0] = UA_String_fromChars(url);
    config->serverUrlsSize = 1;
    config->applicationDescription.applicationUri = UA_String_fromChars(option("uri"));
    // By default, nobody may take over the subscriptions of a session that has ended.
    if (number("transfers", 0)) config->accessControl.allowTransferSubscription = allow;
    config->tcpReuseAddr = true;
    config->reverseReconnectInterval = 200;
    config->samplingIntervalLimits.min = config->publishingIntervalLimits.min = 10;
    config->maxSessionTimeout = number("sessionTimeout", 3600000);
    config->tcpMaxMsgSize = number("messageSize", config->tcpMaxMsgSize);
    config->tcpBufSize = number("messageSize", config->tcpBufSize);
    config->maxNodesPerRead = config->maxNodesPerWrite = config->maxNodesPerBrowse =
        config->maxNodesPerTranslateBrowsePathsToNodeIds = config->maxMonitoredItemsPerCall =
            config->maxReferencesPerNode = number("limit", 0);
}

static void obey(char **words) {
    UA_NodeId node = UA_NODEID_STRING(plant, words[1]);
    if (!strcmp(words[0], "put")) {
        UA_Variant value;
        UA_Variant_setScalar(&value, &(UA_Double){atof(words[2])}, &UA_TYPES[UA_TYPES_DOUBLE]);
        must(UA_Server_writeValue(server, node, value));
        fputs("null\n", answers);
    } else if (!strcmp(words[0], "raise")) {
        must(UA_Server_createEvent(server, UA_NS0ID(SERVER), UA_NS0ID(BASEEVENTTYPE), 500,
                                   UA_LOCALIZEDTEXT("en", words[1]), NULL, NULL, NULL));
        fputs("null\n", answers);
    } else {
        UA_SessionStatistics sessions = UA_Server_getStatistics(server).ss;
        fprintf(answers, "{\"sessions\": %zu, \"ever\": %zu}\n", sessions.currentSessionCount,
                sessions.cumulatedSessionCount);
    }
}

int main(int argc, char **argv) {
    (void)argc;
    begin(argv);
    UA_ServerConfig config = {.logging = UA_Log_Stdout_new(UA_LOGLEVEL_WARNING)};
    configure(&config);
    server = UA_Server_newWithConfig(&config);
    build();
    must(UA_Server_run_startup(server));
    if (option("call")) must(UA_Server_addReverseConnect(server, UA_STRING(option("call")), NULL, NULL, NULL));
    fputs("ready\n", answers);
    for (char *words[MOST_WORDS];;) {
        UA_Server_run_iterate(server, false);
        if (next_command(words)) obey(words);
    }
}
