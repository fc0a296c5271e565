# Three hubs that share their sessions through nats.yaml. They need the secret `spokewise`, with the
# key `token`. Each keeps a volume for its OPC UA certificate and trust list. See docs/deployment.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: spokewise
data:
  spokewise.toml: |
    tokenFile = "/run/secrets/spokewise/token"
    publicHost = "spokewise"
    # Sessions to anything else are refused. Name your own devices and brokers.
    allowProviders = ["plc:4840"]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: spokewise
spec:
  replicas: 3
  serviceName: spokewise-pods
  # Also lets a pod that never became ready be replaced.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: spokewise}
  template:
    metadata:
      labels: {app.kubernetes.io/name: spokewise}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: spokewise}
      containers:
        - name: hub
          # Build it from the Dockerfile, and name the place that you pushed it to.
          image: spokewise:0.1.0
          env:
            - {name: SPOKEWISE_CONFIG, value: /etc/spokewise/spokewise.toml}
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: SPOKEWISE_HOSTS
              value: spokewise.$(NAMESPACE),spokewise.$(NAMESPACE).svc,spokewise.$(NAMESPACE).svc.cluster.local
            - name: SPOKEWISE_NATS
              value: nats://nats-0.nats:4222,nats://nats-1.nats:4222,nats://nats-2.nats:4222
            - {name: SPOKEWISE_NATS_REPLICAS, value: "3"}
            - {name: SPOKEWISE_NATS_USER, value: spokewise}
            - name: SPOKEWISE_NATS_PASSWORD
              valueFrom:
                secretKeyRef: {name: nats, key: password}
          ports:
            - {name: http, containerPort: 8462}
            - {name: coap, containerPort: 5683, protocol: UDP}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/spokewise}
            - {name: settings, mountPath: /etc/spokewise, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/spokewise, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: spokewise}
        - name: secrets
          secret: {secretName: spokewise}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: spokewise
spec:
  selector: {app.kubernetes.io/name: spokewise}
  # CoAP's repeats and blocks must reach the hub that saw the first.
  sessionAffinity: ClientIP
  ports:
    - {name: http, port: 8462, targetPort: http}
    - {name: coap, port: 5683, targetPort: coap, protocol: UDP}
---
# Gives each pod a name, and Prometheus each pod's address.
apiVersion: v1
kind: Service
metadata:
  name: spokewise-pods
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: spokewise}
  ports:
    - {name: http, port: 8462, targetPort: http}
---
# The management token does not guard sessions' endpoints, so only labelled pods are let in.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: spokewise
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: spokewise}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {spokewise-client: "true"}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: spokewise
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: spokewise}
