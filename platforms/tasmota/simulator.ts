import type { JsonObject } from '../../common/json.js'
import { drift } from '../simulated-device.js'
import { type FirmwareHabits, type FirmwareOptions, type Heard, SimulatedFirmware } from '../simulated-firmware.js'

export interface TasmotaOptions extends FirmwareOptions {
  relays?: number
  fullTopic?: string
  /** Its StateText for off and on. */
  words?: [string, string]
  /** SetOption4: it answers on the command's own topic. */
  answersByName?: boolean
  announces?: boolean
}

/** A relay board with a thermometer and a power meter. */
export class TasmotaSimulator extends SimulatedFirmware {
  readonly relays: boolean[]
  /** PowerLock: it answers with the state that it keeps. */
  isLocked = false
  readonly #options: Required<Omit<TasmotaOptions, keyof FirmwareOptions>>
  #step = 0

  constructor(options: TasmotaOptions) {
    super(options)
    this.#options = {
      relays: 2,
      fullTopic: '%prefix%/%topic%/',
      words: ['OFF', 'ON'],
      answersByName: false,
      announces: true,
      ...options,
    }
    this.relays = Array.from({ length: this.#options.relays }, () => false)
  }

  /** As its button does. Relays count from 1. */
  switch(relay: number, isOn: boolean): void {
    if (!this.isLocked) this.relays[relay - 1] = isOn
    const [key, word] = this.#power(relay - 1)
    this.#answer(key, { [key]: word })
    this.send(this.#topic('stat', key), word)
  }

  protected habits(): FirmwareHabits {
    const clientId = `DVES_${this.mac.slice(-6)}`
    const filters = [this.#topic('cmnd', '#'), 'cmnd/tasmotas/#', `cmnd/${clientId}_fb/#`]
    return {
      clientId,
      clean: true,
      filters,
      qos: 0,
      availability: { topic: this.#topic('tele', 'LWT'), online: 'Online', offline: 'Offline' },
    }
  }

  protected greet(): void {
    const { fullTopic, words, answersByName, announces } = this.#options
    if (!announces) return
    const config = {
      ...{
        dn: this.name,
        fn: this.relays.map((_on, index) => `Relay ${index + 1}`),
        hn: this.name,
        mac: this.mac,
        md: 'Sonoff Dual R3',
      },
      ...{
        ofln: 'Offline',
        onln: 'Online',
        state: [...words, 'TOGGLE', 'HOLD'],
        t: this.name,
        ft: fullTopic,
        tp: ['cmnd', 'stat', 'tele'],
      },
      ...{ rl: [...this.relays.map(() => 1), 0, 0], so: { 4: Number(answersByName), 68: 0 }, if: 0, lt_st: 0, ver: 1 },
    }
    this.send(`tasmota/discovery/${this.mac}/config`, config, true)
    this.send(`tasmota/discovery/${this.mac}/sensors`, { sn: this.#sensors(), ver: 1 }, true)
  }

  protected handle({ topic, text }: Heard): void {
    const [, command, index] = /([A-Z]*)(\d*)$/.exec(topic.toUpperCase()) ?? []
    const relay = Number(index || 1)
    const [off, on] = this.#options.words.map((word) => word.toUpperCase())
    const wish = text.toUpperCase()
    if (command === 'STATE') this.#answer('STATE', this.#state())
    else if (command === 'STATUS') this.send(this.#topic('stat', 'STATUS10'), { StatusSNS: this.#sensors() })
    else if (command === 'TIMEDPOWER') this.#time(relay, text)
    else if (command !== 'POWER') this.#answer('COMMAND', { Command: 'Unknown' })
    else if (relay > this.relays.length) this.#answer('COMMAND', { Command: 'Error' })
    else if (['TOGGLE', '2'].includes(wish)) this.switch(relay, !this.relays[relay - 1])
    // What it does not understand is a question.
    else
      this.switch(
        relay,
        [on, 'ON', '1'].includes(wish) || (![off, 'OFF', '0'].includes(wish) && this.relays[relay - 1] === true),
      )
  }

  protected report(step: number): void {
    this.#step = step
    this.send(this.#topic('tele', 'STATE'), this.#state())
    this.send(this.#topic('tele', 'SENSOR'), this.#sensors())
  }

  #time(relay: number, text: string): void {
    const [ms, state = '1'] = text.split(',')
    this.setTimer(`${relay}`, text === '' ? undefined : Number(ms), () => this.switch(relay, state !== '1'))
    if (text === '') this.#answer('TIMEDPOWER', { TimedPower: 'Done' })
    else this.switch(relay, state === '1')
  }

  #topic(prefix: string, leaf: string): string {
    return this.#options.fullTopic.replace('%prefix%', prefix).replace('%topic%', this.name) + leaf
  }

  #answer(name: string, body: JsonObject): void {
    this.send(this.#topic('stat', this.#options.answersByName ? name : 'RESULT'), body)
  }

  #power(index: number): [key: string, word: string] {
    return [
      this.relays.length === 1 ? 'POWER' : `POWER${index + 1}`,
      this.#options.words[Number(this.relays[index])] as string,
    ]
  }

  #state(): JsonObject {
    const powers = Object.fromEntries(this.relays.map((_on, index) => this.#power(index)))
    return { UptimeSec: 60 + this.#step * 10, ...powers, Wifi: { RSSI: Math.round(drift(this.#step, 76, 6)) } }
  }

  #sensors(): JsonObject {
    const power = this.relays.map((isOn, index) => (isOn ? drift(this.#step + index, 370, 12) : 0))
    return { DS18B20: { Temperature: drift(this.#step, 14, 3) }, ENERGY: { Power: power, Voltage: 231 }, TempUnit: 'C' }
  }
}
