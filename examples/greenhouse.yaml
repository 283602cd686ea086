# yaml-language-server: $schema=../signalbox.schema.json
#
# A bed that is watered at sunrise unless its soil is wet, and a phone that hears when something is wrong.
# It fits the garden of "signalbox demo". Paste the two lines that the demo prints with "export", and then:
#
#   NTFY_URL=https://ntfy.sh/<a name that nobody will guess> signalbox apply examples/greenhouse.yaml

devices:
  - id: bed-3-valve
    dialect: zigbee2mqtt
    name: Bed 3 valve
    groups: [garden, bed-3]
    topic: zigbee2mqtt/Bed 3/valve
  - id: bed-3-soil
    dialect: zigbee2mqtt
    name: Bed 3 soil
    groups: [garden, bed-3]
    topic: zigbee2mqtt/Bed 3/soil

schedules:
  - name: Water bed 3
    schedule:
      sun: sunrise
      location: 52.52,13.40
      timezone: Europe/Berlin
    # With no reading from the last six hours, the run is skipped and you are told.
    onlyIf:
      - deviceId: bed-3-soil
        field: soil_moisture
        operator: "<"
        value: 50
        maxAge: 21600
    command:
      deviceId: bed-3-valve
      type: set
      payload:
        state: on
      options:
        # The server closes the valve after twelve minutes, and tells you if it does not close.
        for: 720

channels:
  # Whoever knows a topic of ntfy can read it, so the URL stays out of this file.
  - name: phone
    kind: ntfy
    url: ${NTFY_URL:-http://127.0.0.1:2586/greenhouse}
    default: true

alertRules:
  - name: Bed 3 is dry
    deviceId: bed-3-soil
    when: { field: soil_moisture, operator: "<", value: 20 }
    for: 1800
    clearWhen: { field: soil_moisture, operator: ">", value: 25 }
    message: "The soil of bed 3 is down to {{ state.soil_moisture }} %"
  - name: Water has run for too long
    deviceId: bed-3-valve
    when: { field: flow, operator: ">", value: 0 }
    for: 1200
    repeat: 900
  - name: Frost
    deviceId: bed-3-soil
    when: { field: temperature, operator: "<", value: 2 }
    clearWhen: { field: temperature, operator: ">", value: 4 }
  - name: A device of bed 3 is offline
    group: bed-3
    when: { offline: true }
    for: 600

# A helper may water by hand, for half an hour at most.
roles:
  - name: gardener
    commands:
      set:
        allowed: true
        devices: [bed-3-valve]
        requireFor: true
        maxValue: { for: 1800 }
    see:
      deviceGroups: [garden]
