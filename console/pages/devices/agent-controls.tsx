import type { VNode } from 'preact'
import { type Device, isObject, type JsonObject } from '../../client/records'
import { mayCommand } from '../../client/rights'
import { Badge, Card } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { sendCommand } from '../commands/send'

const SECONDS_A_COLUMN: Record<string, number> = { slow: 0.15, medium: 0.08, fast: 0.04 }
const COLUMNS_A_LETTER = 6
const MATRIX_COLUMNS = 32

function Display({ display: { open, say, speed, color } }: { display: JsonObject }): VNode {
  const text = open && typeof say === 'string' ? say : ''
  const pace = typeof speed === 'number' ? speed : (SECONDS_A_COLUMN[String(speed)] ?? 0.08)
  const animationDuration = `${Math.max(2, (text.length * COLUMNS_A_LETTER + MATRIX_COLUMNS) * pace)}s`
  return (
    <div class="matrix" role="img" aria-label={text ? `The display shows: ${text}` : 'The display is off'}>
      <span key={text} style={{ animationDuration, color: CSS.supports('color', String(color)) ? String(color) : '' }}>
        {text}
      </span>
    </div>
  )
}

/** For a device that reports pins and a display as the agent does. */
export function AgentControls({ device }: { device: Device }): VNode | null {
  const { pins, display } = device.state
  if (device.dialect !== 'neo' || !(isObject(pins) || isObject(display))) return null
  // A switch that is flipped for a device that is away should not move anything an hour later.
  const write = (pin: string, value: boolean): Promise<unknown> =>
    sendCommand({ deviceId: device.id }, 'gpio.write', { pin, value }, { expireAfter: 10 })
  return (
    <div class="columns">
      {isObject(display) && (
        <Card title="Display">
          <Display display={display} />
        </Card>
      )}
      {isObject(pins) && (
        <Card title="Pins">
          <div class="actions">
            {Object.entries(pins).map(([pin, value]) =>
              mayCommand(device, 'gpio.write') && isOutput(device, pin) ? (
                <Button key={pin} isOn={value === true} onClick={() => write(pin, value !== true)}>
                  {pin}
                </Button>
              ) : (
                <span key={pin}>
                  {pin} <Badge status={value ? 'on' : 'off'} />
                </span>
              ),
            )}
          </div>
        </Card>
      )}
    </div>
  )
}

/** The agent announces an operation that writes each of its outputs. */
function isOutput({ operations }: Device, pin: string): boolean {
  return operations.some(
    ({ module, subCommand, options }) =>
      module === 'gpio' && subCommand !== 'read' && isObject(options) && options.pin === pin,
  )
}
