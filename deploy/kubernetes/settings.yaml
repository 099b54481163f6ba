# Edit these for your own servers and map. docs/settings.md lists every setting.
apiVersion: v1
kind: ConfigMap
metadata:
  name: impostor
data:
  IMPOSTOR_KAFKA: kafka:9092
  IMPOSTOR_REDIS: redis://redis:6379
  IMPOSTOR_METRICS: 0.0.0.0:9464
  IMPOSTOR_HTTP: 0.0.0.0:8080
  # With no published model, the builder learns one: in this box, or else wherever the fleet drives.
  # IMPOSTOR_BBOX: 37.705,-122.515,37.813,-122.379
  # IMPOSTOR_TIMEZONE: America/Los_Angeles
  # Without it, your LBS reads blended-queries itself.
  # IMPOSTOR_UPSTREAM: http://nominatim/reverse?lat={lat}&lon={lon}&format=jsonv2
