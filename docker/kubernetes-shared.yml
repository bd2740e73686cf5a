# Sidecars that all applications share, at http://search-sidecar:9201. It takes Kubernetes 1.30 or later, and the
# Prometheus operator for the PodMonitor. From the repository's root:
#   docker build -f docker/Dockerfile -t search-sidecar:0.2.0 .
#   kubectl create secret generic search-sidecar --from-literal=admin-token=...
#   kubectl apply -f docker/kubernetes-shared.yml
# After a change to the ConfigMap: kubectl rollout restart deployment/search-sidecar
apiVersion: v1
kind: ConfigMap
metadata: {name: search-sidecar}
data:
  sidecar.yml: |
    upstream: {urls: ["http://opensearch:9200"]}
    # The image sets `listen` by a variable.
    admin: {listen: "0.0.0.0:9601", token_file: /run/secrets/search-sidecar/admin-token}
    # A folder of its own, since the volume's root is open to the pod's group.
    state_dir: /var/lib/search-sidecar/state
    store: {size: 8GB}
    # If an ingress or a mesh adds the client's address, and the cluster grants no rights by it:
    # identity: {ignore_headers: [x-forwarded-for]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: search-sidecar}
spec:
  # Each pod fetches its own lists and documents, so few large pods save more than many small ones.
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app: search-sidecar}
  template:
    metadata:
      labels: {app: search-sidecar, job: sidecar}
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, runAsGroup: 10001, fsGroup: 10001}
      containers:
        - name: search-sidecar
          image: search-sidecar:0.2.0
          args: [serve, --config, /etc/search-sidecar/sidecar.yml]
          ports:
            - {name: search, containerPort: 9201}
            - {name: admin, containerPort: 9601}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          # This fails while the engine is down. With `stale_if_error` or a fallback tier, probe /healthz instead.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            timeoutSeconds: 5
          # The Service needs a moment to stop sending, before the port closes.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: "1", memory: 1200Mi, ephemeral-storage: 17Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/search-sidecar, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/search-sidecar, readOnly: true}
            - {name: state, mountPath: /var/lib/search-sidecar}
            - {name: temporary, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: search-sidecar}
        - name: secrets
          secret: {secretName: search-sidecar}
        # It must be local, and each pod's own. A purge of some indices copies the store, hence twice its size.
        - name: state
          emptyDir: {sizeLimit: 17Gi}
        - name: temporary
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata: {name: search-sidecar}
spec:
  selector: {app: search-sidecar}
  # A client then sees its own writes at once. Through another pod, they show within one poll.
  sessionAffinity: ClientIP
  ports:
    - {name: search, port: 9201, targetPort: search}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {name: search-sidecar}
spec:
  # The rules in alerts.yml expect job="sidecar".
  jobLabel: job
  selector:
    matchLabels: {app: search-sidecar}
  podMetricsEndpoints:
    - port: admin
      path: /metrics
      authorization:
        credentials: {name: search-sidecar, key: admin-token}
