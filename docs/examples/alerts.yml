# Alert rules for Prometheus. docs/metrics.md describes the metrics. The rules assume that the
# balancers of one cluster are scraped as the job "shunt".
groups:
  - name: shunt
    rules:
      - alert: ShuntDaemonDown
        expr: up{job="shunt"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} still forwards, but no longer checks its backends"

      - alert: ShuntNotAttached
        expr: shunt_interface_program_id == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no program on {{ $labels.interface }}"

      - alert: ShuntNoBackendUp
        expr: sum without (backend) (shunt_backend_up) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "every backend of {{ $labels.service }} is down or draining"

      - alert: ShuntBackendDown
        expr: shunt_backend_up + shunt_backend_draining == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "backend {{ $labels.backend }} of {{ $labels.service }} is down"

      - alert: ShuntBackendFlapping
        expr: changes(shunt_backend_healthy[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "backend {{ $labels.backend }} of {{ $labels.service }} keeps going up and down"

      - alert: ShuntBalancersDisagree
        expr: count by (job, service) (count by (job, service, digest) (shunt_service_digest_info)) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "the balancers send new flows of {{ $labels.service }} to different backends"

      - alert: ShuntFlowTableFull
        expr: rate(shunt_flow_overflows_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "handovers on {{ $labels.instance }} are held up; raise flow-capacity"

      - alert: ShuntDropping
        expr: rate(shunt_drops_total[5m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets: {{ $labels.reason }}"
