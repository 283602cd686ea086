import { isObject } from '../../common/json.js'
import type { Firmware } from '../../router/described/firmware.js'

export const homeassistant: Firmware = {
  name: 'homeassistant',
  describe: () => ({}),

  // A valve may report `{"state": …, "position": …}` with no template that says so.
  read({ topic, body }, { controls }) {
    if (!isObject(body)) return undefined
    const valve = Object.values(controls).find(
      ({ stateTopic, field, moving }) => stateTopic === topic && moving && !field,
    )
    return valve && { report: { topic, body: (valve.type === 'number' ? body.position : body.state) ?? null } }
  },
}
