# WordPress, for creating posts. The app's site URL is http://127.0.0.1:8080.
# Each caller gets its own status and body, errors too, but no Location header.
# Tested against an emulator only.
targets:
  blog:
    dialect: bulk
    upstream: https://blog.example.com
    endpoints:
      - call: POST /wp-json/wp/v2/posts
        bulk: POST /wp-json/batch/v1
        body: {validation: normal}    # so that one caller's bad post stops no other
        item: {path: /wp/v2/posts, body: "{body}"}
        into: /requests
        results: /responses
        key: position
        status: "{result/status}"
        reply: "{result/body}"
        max_items: 25                 # WordPress takes no more
        shape: any                    # it reads each request by itself
