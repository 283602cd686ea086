import type { PinConfig } from '../config/pins.js'
import { requestNumber } from './system.js'

// The structures of linux/gpio.h, version 2, as sizes and offsets. They are the same on 32 and 64 bits.
export const STRUCTS = {
  gpiochip_info: { size: 68, label: 32, lines: 64 },
  gpio_v2_line_info: { size: 256, consumer: 32, offset: 64 },
  gpio_v2_line_request: { size: 592, offsets: 0, consumer: 256, config: 288, num_lines: 560, fd: 588 },
  gpio_v2_line_config: { size: 272, flags: 0, num_attrs: 8, attrs: 32 },
  gpio_v2_line_config_attribute: { size: 24, 'attr.id': 0, 'attr.values': 8, 'attr.debounce_period_us': 8, mask: 16 },
  gpio_v2_line_values: { size: 16, bits: 0, mask: 8 },
  gpio_v2_line_event: { size: 48, id: 8 },
} as const

const GPIO = 0xb4

export const CONSTANTS = {
  GPIO_GET_CHIPINFO_IOCTL: requestNumber('read', GPIO, 0x01, STRUCTS.gpiochip_info.size),
  GPIO_V2_GET_LINEINFO_IOCTL: requestNumber('both', GPIO, 0x05, STRUCTS.gpio_v2_line_info.size),
  GPIO_V2_GET_LINE_IOCTL: requestNumber('both', GPIO, 0x07, STRUCTS.gpio_v2_line_request.size),
  GPIO_V2_LINE_GET_VALUES_IOCTL: requestNumber('both', GPIO, 0x0e, STRUCTS.gpio_v2_line_values.size),
  GPIO_V2_LINE_SET_VALUES_IOCTL: requestNumber('both', GPIO, 0x0f, STRUCTS.gpio_v2_line_values.size),
  GPIO_MAX_NAME_SIZE: 32,
  GPIO_V2_LINE_FLAG_ACTIVE_LOW: 1 << 1,
  GPIO_V2_LINE_FLAG_INPUT: 1 << 2,
  GPIO_V2_LINE_FLAG_OUTPUT: 1 << 3,
  GPIO_V2_LINE_FLAG_EDGE_RISING: 1 << 4,
  GPIO_V2_LINE_FLAG_EDGE_FALLING: 1 << 5,
  GPIO_V2_LINE_FLAG_BIAS_PULL_UP: 1 << 8,
  GPIO_V2_LINE_FLAG_BIAS_PULL_DOWN: 1 << 9,
  GPIO_V2_LINE_FLAG_BIAS_DISABLED: 1 << 10,
  GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES: 2,
  GPIO_V2_LINE_ATTR_ID_DEBOUNCE: 3,
  GPIO_V2_LINE_EVENT_RISING_EDGE: 1,
} as const

const BIAS_FLAGS = {
  'pull-up': CONSTANTS.GPIO_V2_LINE_FLAG_BIAS_PULL_UP,
  'pull-down': CONSTANTS.GPIO_V2_LINE_FLAG_BIAS_PULL_DOWN,
  none: CONSTANTS.GPIO_V2_LINE_FLAG_BIAS_DISABLED,
}
const WATCHED_INPUT =
  CONSTANTS.GPIO_V2_LINE_FLAG_INPUT | CONSTANTS.GPIO_V2_LINE_FLAG_EDGE_RISING | CONSTANTS.GPIO_V2_LINE_FLAG_EDGE_FALLING

/** Asks for one line. An output's safe value is part of the request, so the pin never shows another. */
export function lineRequest({ line, direction, activeLow, bias, debounceMs, safe }: PinConfig): Buffer {
  const { gpio_v2_line_request: REQUEST, gpio_v2_line_config: CONFIG, gpio_v2_line_config_attribute: ATTR } = STRUCTS
  const request = Buffer.alloc(REQUEST.size)
  request.writeUInt32LE(line, REQUEST.offsets)
  request.write('signalbox', REQUEST.consumer)
  request.writeUInt32LE(1, REQUEST.num_lines)

  const config = request.subarray(REQUEST.config)
  const flags =
    (direction === 'output' ? CONSTANTS.GPIO_V2_LINE_FLAG_OUTPUT : WATCHED_INPUT) |
    (activeLow ? CONSTANTS.GPIO_V2_LINE_FLAG_ACTIVE_LOW : 0) |
    (bias ? BIAS_FLAGS[bias] : 0)
  config.writeBigUInt64LE(BigInt(flags), CONFIG.flags)
  config.writeUInt32LE(1, CONFIG.num_attrs)

  const attribute = config.subarray(CONFIG.attrs)
  attribute.writeBigUInt64LE(1n, ATTR.mask)
  if (direction === 'output') {
    attribute.writeUInt32LE(CONSTANTS.GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES, ATTR['attr.id'])
    attribute.writeBigUInt64LE(BigInt(safe), ATTR['attr.values'])
  } else {
    attribute.writeUInt32LE(CONSTANTS.GPIO_V2_LINE_ATTR_ID_DEBOUNCE, ATTR['attr.id'])
    attribute.writeUInt32LE(Math.round(debounceMs * 1000), ATTR['attr.debounce_period_us'])
  }
  return request
}

/** The value of a request's only line. */
export function lineValues(value: boolean): Buffer {
  const { size, bits, mask } = STRUCTS.gpio_v2_line_values
  const values = Buffer.alloc(size)
  values.writeBigUInt64LE(BigInt(value), bits)
  values.writeBigUInt64LE(1n, mask)
  return values
}

export function nameAt(struct: Buffer, offset: number): string {
  return struct.toString('utf8', offset, offset + CONSTANTS.GPIO_MAX_NAME_SIZE).split('\0')[0] as string
}
