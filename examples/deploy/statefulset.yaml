# Three nodes with one command. See docs/deploying.md.
apiVersion: v1
kind: Service
metadata: { name: ringkv }
spec:
  clusterIP: None
  # No node is ready before the nodes have found each other.
  publishNotReadyAddresses: true
  selector: { app: ringkv }
  ports: [{ name: ring, port: 7400 }]
---
apiVersion: v1
kind: Service
metadata: { name: ringkv-redis }
spec:
  selector: { app: ringkv }
  ports: [{ name: redis, port: 6379 }]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: ringkv }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: ringkv } }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: ringkv }
spec:
  serviceName: ringkv
  replicas: 3
  # One at a time, the first would wait for the others for ever.
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: ringkv } }
  template:
    metadata: { labels: { app: ringkv } }
    spec:
      # They would add variables whose names start with RINGKV_.
      enableServiceLinks: false
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - { topologyKey: kubernetes.io/hostname, labelSelector: { matchLabels: { app: ringkv } } }
      containers:
        - name: ringkv
          image: ringkv
          imagePullPolicy: IfNotPresent
          command: [ringkv, node, "--name=$(POD)", "--advertise=$(POD).ringkv:7400"]
          env:
            - { name: POD, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: RINGKV_BOOTSTRAP, value: "3" }
            # The service's name stands only for the pods that run, so the first three are named too.
            - name: RINGKV_JOIN
              value: ringkv:7400,ringkv-0.ringkv:7400,ringkv-1.ringkv:7400,ringkv-2.ringkv:7400
            - { name: RINGKV_LISTEN, value: "0.0.0.0:7400" }
            - { name: RINGKV_DATA, value: /mnt/data/node }
            - { name: RINGKV_TLS, value: /mnt/secrets }
            - { name: RINGKV_COOKIE_FILE, value: /mnt/secrets/cookie }
            - { name: RINGKV_REDIS, value: "0.0.0.0:6379" }
            - { name: RINGKV_REDIS_PASSWORD_FILE, value: /mnt/secrets/password }
            - { name: RINGKV_HTTP, value: "0.0.0.0:7480" }
          readinessProbe: { httpGet: { path: /readyz, port: 7480 } }
          livenessProbe: { httpGet: { path: /healthz, port: 7480 } }
          volumeMounts:
            - { name: data, mountPath: /mnt/data }
            - { name: secrets, mountPath: /mnt/secrets, readOnly: true }
      volumes: [{ name: secrets, secret: { secretName: ringkv } }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 10Gi } } }
