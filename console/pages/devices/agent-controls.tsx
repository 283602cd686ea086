import type { VNode } from 'preact'
import { type Device, isObject } from '../../client/records'
import { mayCommand } from '../../client/rights'
import { Badge, Card } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { sendCommand } from '../commands/send'
import { DisplayPreview } from './display-preview'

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
          <DisplayPreview display={display} />
        </Card>
      )}
      {isObject(pins) && (
        <Card title="Pins">
          <div class="pins">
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

function isOutput({ operations }: Device, pin: string): boolean {
  const { choices } = operations.find(({ module, subCommand }) => module === 'gpio' && subCommand === 'write') ?? {}
  return isObject(choices) && Array.isArray(choices.pin) && choices.pin.includes(pin)
}
