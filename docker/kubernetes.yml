# The application reaches the cluster at http://127.0.0.1:9201. Native sidecars take Kubernetes 1.29 or later.
#   kubectl create secret generic search-sidecar --from-literal=admin-token=...
apiVersion: apps/v1
kind: Deployment
metadata: {name: shop}
spec:
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      terminationGracePeriodSeconds: 45
      initContainers:
        - name: search-sidecar
          image: search-sidecar:0.2.0
          restartPolicy: Always
          env:
            - {name: SIDECAR_UPSTREAM_URLS, value: "http://opensearch:9200"}
            - {name: SIDECAR_LISTEN, value: "127.0.0.1:9201"}
            - {name: SIDECAR_ADMIN_LISTEN, value: "0.0.0.0:9601"}
            - name: SIDECAR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: search-sidecar, key: admin-token}
          ports:
            - {name: admin, containerPort: 9601}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          resources:
            requests: {cpu: 500m, memory: 1200Mi}
            limits: {memory: 1200Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      containers:
        - name: shop
          image: your-application
          env:
            - {name: OPENSEARCH_URL, value: "http://127.0.0.1:9201"}
