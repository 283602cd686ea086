import type { Cancel } from '../../common/clock.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { objectIn } from '../announcements.js'
import { drift } from '../simulated-device.js'
import { type FirmwareHabits, type Heard, jsonIn, SimulatedFirmware } from '../simulated-firmware.js'

const TRAVEL_MS = 4000

/** Two metered switches and a cover, which no one real model has together. Its `name` is its prefix and its client id. */
export class ShellySimulator extends SimulatedFirmware {
  readonly status: Record<string, JsonObject> = {
    'switch:0': { id: 0, output: false, apower: 0, temperature: { tC: 38 } },
    'switch:1': { id: 1, output: false, apower: 0, temperature: { tC: 38 } },
    'cover:0': { id: 0, state: 'closed', current_pos: 0, pos_control: true },
    wifi: { ssid: 'garden', rssi: -58 },
  }
  /** While it is set, a switch refuses with these words. */
  fault: string | undefined
  #cancelTravel: Cancel | undefined

  /** Changes some fields of one component, and tells only of those. */
  notify(key: string, fields: JsonObject): void {
    const component = this.status[key] as JsonObject
    for (const [name, value] of Object.entries(fields))
      component[name] = isObject(value) ? { ...objectIn(component[name]), ...value } : value
    const params = { ts: this.clock.now() / 1000, [key]: { id: component.id ?? 0, ...fields } }
    this.send(`${this.name}/events/rpc`, { src: this.name, dst: `${this.name}/events`, method: 'NotifyStatus', params })
  }

  override async stop(): Promise<void> {
    this.#cancelTravel?.()
    await super.stop()
  }

  protected habits(): FirmwareHabits {
    const availability = { topic: `${this.name}/online`, online: 'true', offline: 'false' }
    return { clientId: this.name, clean: true, filters: [`${this.name}/rpc`, 'shellies/command'], qos: 1, availability }
  }

  protected greet(): void {}

  protected handle({ topic, text }: Heard): void {
    if (topic !== `${this.name}/rpc`) return
    const { id = null, src, method, params } = objectIn(jsonIn(text))
    const answer = (frame: JsonObject): void =>
      this.send(`${src}/rpc`, { id, src: this.name, dst: src ?? null, ...frame })
    const { id: index, on, pos, toggle_after: seconds } = objectIn(params)
    const key = `${String(method).split('.')[0]?.toLowerCase()}:${index}`
    const component = this.status[key]
    const refuse = (code: number, message: string): void => answer({ error: { code, message } })
    if (method === 'Shelly.GetStatus') answer({ result: this.status })
    else if (method === 'Shelly.GetDeviceInfo')
      answer({ result: { name: null, id: this.name, mac: this.mac, model: 'SPSW-202PE16EU', gen: 2 } })
    else if (!/^(Switch|Cover)\./.test(String(method))) refuse(404, `No handler for ${method}`)
    else if (!component) refuse(-105, `Argument 'id', value ${index} not found!`)
    else if (String(method).endsWith('.GetStatus')) answer({ result: component })
    else if (key.startsWith('cover')) {
      answer({ result: null })
      this.#move(key, { 'Cover.Open': 100, 'Cover.Close': 0, 'Cover.GoToPosition': pos }[String(method)])
    } else if (this.fault) refuse(-109, this.fault)
    else {
      const [wasOn, output] = [component.output === true, method === 'Switch.Toggle' ? !component.output : on === true]
      answer({ result: { was_on: wasOn } })
      if (output !== wasOn) this.notify(key, { output, source: 'MQTT' })
      const ms = typeof seconds === 'number' ? seconds * 1000 : undefined
      this.setTimer(key, ms, () => this.notify(key, { output: !output, source: 'timer' }))
    }
  }

  protected report(step: number): void {
    for (const [index, key] of ['switch:0', 'switch:1'].entries())
      this.notify(key, { apower: this.status[key]?.output ? drift(step, 40 + index * 10, 2) : 0 })
    this.notify('switch:0', { temperature: { tC: drift(step, 38, 3) } })
  }

  #move(key: string, target: Json | undefined): void {
    const { current_pos: from, state } = this.status[key] as JsonObject
    const isMoving = state === 'opening' || state === 'closing'
    this.#cancelTravel?.()
    if (typeof target !== 'number') {
      if (isMoving) this.notify(key, { state: 'stopped', current_pos: 50 })
    } else if (target !== from || isMoving) {
      this.notify(key, { state: target > Number(from) ? 'opening' : 'closing' })
      const end = { state: { 0: 'closed', 100: 'open' }[target] ?? 'stopped', current_pos: target }
      this.#cancelTravel = this.clock.after(TRAVEL_MS, () => this.notify(key, end))
    }
  }
}
