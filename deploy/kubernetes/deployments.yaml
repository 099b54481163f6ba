# One list, so that the five services share their pod through YAML anchors. No merged key is
# overridden, which strict YAML readers refuse.
apiVersion: v1
kind: List
items:
  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: impostor-worker}
    spec:
      replicas: 2 # up to IMPOSTOR_KAFKA_PARTITIONS
      selector:
        matchLabels: &worker {app.kubernetes.io/name: impostor, app.kubernetes.io/component: worker}
      template:
        metadata: {labels: *worker}
        spec:
          <<: &pod
            automountServiceAccountToken: false
            # They would add IMPOSTOR_* variables that are not settings.
            enableServiceLinks: false
            securityContext:
              runAsNonRoot: true
              runAsUser: 10001
              runAsGroup: 10001
              seccompProfile: {type: RuntimeDefault}
            volumes: [{name: tmp, emptyDir: {sizeLimit: 256Mi}}]
          containers:
            - <<: &container
                name: impostor
                image: impostor-proxy:0.2.0 # where you pushed it
                startupProbe:
                  httpGet: {path: /healthz, port: metrics}
                  periodSeconds: 2
                  failureThreshold: 60
                livenessProbe:
                  httpGet: {path: /healthz, port: metrics}
                  timeoutSeconds: 5
                readinessProbe:
                  httpGet: {path: /readyz, port: metrics}
                  periodSeconds: 5
                  timeoutSeconds: 5
                securityContext:
                  allowPrivilegeEscalation: false
                  readOnlyRootFilesystem: true
                  capabilities: {drop: [ALL]}
                volumeMounts: [{name: tmp, mountPath: /tmp}]
              args: [worker]
              envFrom: &state
                - &settings {configMapRef: {name: impostor}}
                - &kafka {secretRef: {name: impostor-kafka, optional: true}}
                - secretRef: {name: impostor-state}
              ports: [&metrics {name: metrics, containerPort: 9464}]
              resources: &resources
                requests: {cpu: 500m, memory: 512Mi}
                limits: {memory: 2Gi}

  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: impostor-ingest}
    spec:
      replicas: 2
      selector:
        matchLabels: &ingest {app.kubernetes.io/name: impostor, app.kubernetes.io/component: ingest}
      template:
        metadata: {labels: *ingest}
        spec:
          <<: *pod
          containers:
            - <<: *container
              args: [ingest]
              envFrom: *state
              ports: [*metrics]
              resources: *resources

  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: impostor-relay}
    spec:
      replicas: 2
      selector:
        matchLabels: &relay {app.kubernetes.io/name: impostor, app.kubernetes.io/component: relay}
      template:
        metadata: {labels: *relay}
        spec:
          <<: *pod
          containers:
            - <<: *container
              args: [relay]
              envFrom: *state
              ports: [*metrics]
              resources: *resources

  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: impostor-builder}
    spec:
      replicas: 1
      selector:
        matchLabels: &builder {app.kubernetes.io/name: impostor, app.kubernetes.io/component: builder}
      template:
        metadata: {labels: *builder}
        spec:
          <<: *pod
          containers:
            - <<: *container
              args: [builder]
              envFrom: *state
              ports: [*metrics]
              resources:
                requests: {cpu: 500m, memory: 1Gi}
                limits: {memory: 4Gi}

  # It faces the outside, so it does not get impostor-state.
  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: impostor-gateway}
    spec:
      replicas: 2
      selector:
        matchLabels: &gateway {app.kubernetes.io/name: impostor, app.kubernetes.io/component: gateway}
      template:
        metadata: {labels: *gateway}
        spec:
          <<: *pod
          containers:
            - <<: *container
              args: [gateway]
              envFrom: [*settings, *kafka, {secretRef: {name: impostor-gateway}}]
              ports: [*metrics, {name: http, containerPort: 8080}]
              resources: *resources
              # Requests still arrive for a moment after a pod is told to stop.
              lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
