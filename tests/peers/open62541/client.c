// open62541's client, through the calls that its users use. It reconnects as it does for them.
#include <open62541/client_config_default.h>
#include <open62541/client_highlevel.h>
#include <open62541/client_subscriptions.h>

#include "driver.h"

#define MOST_CHANGES 1000

static UA_Client *client;
static UA_DataValue changes[MOST_CHANGES];
static size_t change_count;

static void changed(UA_Client *own, UA_UInt32 subscription, void *unused, UA_UInt32 item, void *context,
                    UA_DataValue *value) {
    (void)own, (void)subscription, (void)unused, (void)item, (void)context;
    must(change_count < MOST_CHANGES ? UA_DataValue_copy(value, &changes[change_count++])
                                     : UA_STATUSCODE_BADOUTOFMEMORY);
}

static void print_json(const void *value, int type) {
    UA_ByteString text = UA_BYTESTRING_NULL;
    must(UA_encodeJson(value, &UA_TYPES[type], &text, NULL));
    fwrite(text.data, 1, text.length, answers);
    UA_ByteString_clear(&text);
}

static void print_status(UA_StatusCode status) { fprintf(answers, "\"%s\"", UA_StatusCode_name(status)); }

static void print_value(const UA_DataValue *value) {
    fputs("[", answers);
    print_json(&value->value, UA_TYPES_VARIANT);
    fputs(",", answers);
    print_status(value->status);
    fputs("]", answers);
}

static UA_StatusCode subscribe(UA_NodeId node) {
    UA_CreateSubscriptionRequest terms = UA_CreateSubscriptionRequest_default();
    terms.requestedPublishingInterval = 50;
    terms.requestedLifetimeCount = 10000;
    UA_UInt32 id = UA_Client_Subscriptions_create(client, terms, NULL, NULL, NULL).subscriptionId;
    UA_MonitoredItemCreateRequest item = UA_MonitoredItemCreateRequest_default(node);
    item.requestedParameters.samplingInterval = 0;
    item.requestedParameters.queueSize = 100;
    return UA_Client_MonitoredItems_createDataChange(client, id, UA_TIMESTAMPSTORETURN_BOTH, item, NULL,
                                                     changed, NULL).statusCode;
}

static void obey(char **words) {
    UA_NodeId node = UA_NODEID(words[1] ? words[1] : "i=0");
    if (!strcmp(words[0], "read")) {
        UA_ReadValueId asked = {node, UA_ATTRIBUTEID_VALUE, UA_STRING(words[2]), {0}};
        UA_DataValue value = UA_Client_read(client, &asked);
        print_value(&value);
    } else if (!strcmp(words[0], "write")) {
        UA_WriteValue asked = {node, UA_ATTRIBUTEID_VALUE, UA_STRING(words[3]), {.hasValue = true}};
        UA_ByteString json = UA_BYTESTRING(words[2]);
        must(UA_decodeJson(&json, &asked.value.value, &UA_TYPES[UA_TYPES_VARIANT], NULL));
        print_status(UA_Client_write(client, &asked));
    } else if (!strcmp(words[0], "browse")) {
        UA_BrowseDescription asked = {.nodeId = node, .resultMask = UA_BROWSERESULTMASK_ALL};
        UA_BrowseResult result = UA_Client_browse(client, NULL, 0, &asked);
        print_json(&result, UA_TYPES_BROWSERESULT);
    } else if (!strcmp(words[0], "subscribe")) {
        print_status(subscribe(node));
    } else {
        fputs("[", answers);
        for (size_t place = 0; place < change_count; place++) {
            fputs(place ? "," : "", answers);
            print_value(&changes[place]);
        }
        change_count = 0;
        fputs("]", answers);
    }
    fputs("\n", answers);
}

static void configure(UA_ClientConfig *config) {
    UA_ByteString certificate = file("certificate"), trusted = file("trusted"), revoked = file("revoked");
    if (certificate.length) {
        must(UA_ClientConfig_setDefaultEncryption(config, certificate, file("key"), &trusted,
                                                  trusted.length > 0, &revoked, revoked.length > 0));
        config->clientDescription.applicationUri = UA_String_fromChars(option("uri"));
        config->securityPolicyUri = UA_String_fromChars(option("policy"));
        config->securityMode = UA_MESSAGESECURITYMODE_SIGNANDENCRYPT;
    } else {
        must(UA_ClientConfig_setDefault(config));
    }
    if (option("user")) must(UA_ClientConfig_setAuthenticationUsername(config, option("user"), option("password")));
    config->timeout = 60000;
    config->tcpReuseAddr = true;
    config->secureChannelLifeTime = number("lifetime", config->secureChannelLifeTime);
}

static void await_call(void) {
    UA_String host = UA_STRING("127.0.0.1");
    must(UA_Client_startListeningForReverseConnect(client, &host, 1, (UA_UInt16)number("listen", 0)));
    UA_SessionState session = UA_SESSIONSTATE_CLOSED;
    while (session != UA_SESSIONSTATE_ACTIVATED) {
        must(UA_Client_run_iterate(client, 10));
        UA_Client_getState(client, NULL, &session, NULL);
    }
}

int main(int argc, char **argv) {
    (void)argc;
    begin(argv);
    UA_ClientConfig config = {.logging = UA_Log_Stdout_new(UA_LOGLEVEL_WARNING)};
    configure(&config);
    client = UA_Client_newWithConfig(&config);
    if (option("listen")) {
        await_call();
    } else {
        must(UA_Client_connect(client, option("url")));
    }
    fputs("ready\n", answers);
    for (char *words[MOST_WORDS];;) {
        UA_Client_run_iterate(client, 0);
        if (next_command(words)) obey(words);
    }
}
