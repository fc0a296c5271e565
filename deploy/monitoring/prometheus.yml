# List each hub by its own address, not by one that several share.
scrape_configs:
  - job_name: spokewise
    scrape_interval: 15s
    # The management token. Leave this out for a hub that has none.
    authorization:
      credentials_file: /etc/prometheus/spokewise-token
    static_configs:
      - targets: ["127.0.0.1:8462"]
