# Wikidata's entities. The app calls
# http://127.0.0.1:8080/w/api.php?action=wbgetentities&format=json&ids=Q42
# Tested against an emulator only.
targets:
  wikidata:
    dialect: bulk
    upstream: https://www.wikidata.org
    endpoints:
      - call: GET /w/api.php?action=wbgetentities&format=json&ids={id}
        bulk: GET /w/api.php?action=wbgetentities&format=json
        item: "{id}"
        into: "?ids|"           # ids=Q42|Q64
        results: /entities
        key: name               # an object, whose members are named by their ids
        ok: {/missing: null}    # an entity that is marked as missing is asked for directly
        reply: {entities: {"{id}": "{result}"}, success: 1}
        query: [props, languages, sitefilter]
        max_items: 50
