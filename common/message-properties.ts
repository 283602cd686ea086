/** The MQTT 5 properties that travel with a message, under MQTT.js's names. */
export interface MessageProperties {
  payloadFormatIndicator?: boolean
  /** In seconds. */
  messageExpiryInterval?: number
  contentType?: string
  responseTopic?: string
  correlationData?: Buffer
  userProperties?: UserProperty[]
}

/** A list of these keeps the order, and names that come twice. */
export type UserProperty = [name: string, value: string]

/** MQTT.js's form, in which a name that comes twice has a list of values. */
export type UserPropertyObject = Record<string, string | string[]>

export function userPropertyList(object: UserPropertyObject): UserProperty[] {
  return Object.entries(object).flatMap(([name, values]) =>
    [values].flat().map((value): UserProperty => [name, String(value)]),
  )
}

export function userPropertyObject(list: UserProperty[]): UserPropertyObject {
  const object: UserPropertyObject = Object.create(null)
  for (const [name, value] of list) {
    const earlier = object[name]
    if (Array.isArray(earlier)) earlier.push(value)
    else object[name] = earlier === undefined ? value : [earlier, value]
  }
  return object
}
