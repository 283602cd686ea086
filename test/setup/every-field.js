/** A set-up that gives each field of the file's schema a value that is not its default. Each secret has "hush" in it. */
export function everyField({ caPem, certificatePem, privateKeyPem }) {
  const condition = { field: 'moisture', operator: '<', value: 30 }
  const onlyIf = [{ deviceId: 'pump', ...condition, maxAge: 600, ifUnknown: 'run' }, { between: ['06:00', 'sunset'] }]
  const options = {
    ...{ timeout: 5, completeWithin: 50, completeOn: 'ack', ackRequired: true, priority: 'high', expireAfter: 70 },
    ...{ retry: { count: 2, interval: 3, exponentialBackoff: true }, retryCount: 2, condition, metadata: { by: 'no' } },
    // biome-ignore lint/suspicious/noThenProperty: the option's name
    ...{ key: 'water', for: 60, then: { type: 'stop', payload: { at: '07:30' } } },
  }
  const rollout = { maxInFlight: 1, perMinute: 5, abort: { failedPercent: 50, minEnded: 2 } }
  const properties = {
    ...{ contentType: 'text/plain', responseTopic: 'back', correlationData: 'abc', messageExpiryInterval: 9 },
    ...{ payloadFormatIndicator: true, userProperties: { a: '007' } },
  }
  const actions = [
    { command: { deviceId: 'pump', type: 'run', payload: { z: 1, a: '{{ firedAt }}' }, options, template: true } },
    { command: { deviceIds: ['pump', '007'], type: 'run', rollout } },
    { command: { group: 'beds', type: 'run' } },
    { publish: { topic: 'a/b', payload: 'on\n  {{ firedAt }}\n', template: true, qos: 0, retain: true, properties } },
    {
      webhook: {
        ...{ url: 'http://127.0.0.1:9/hush', headers: { 'x-key': 'hush-header' }, secret: 'hush-signature' },
        body: { text: 'yes' },
      },
    },
  ]
  const zoned = { timezone: 'Europe/Berlin' }
  const timings = [
    { sun: 'sunrise', offset: -600, days: ['mon', 'fri'], location: '52.52,13.4', ...zoned, graceSeconds: 60 },
    // Summer time skips this one.
    { time: '2028-03-26 02:30', recurring: 'daily', endAfter: 30, ...zoned },
    { cron: 'rate(5 minutes)', ...zoned },
    { cron: '*/5 * * * *', ...zoned },
    // The second time that the wall shows 02:30.
    { time: '2027-10-31T01:30:00.000Z', ...zoned },
  ]
  const triggers = [
    { topic: 'a/#', condition },
    { deviceId: 'pump', offline: true, for: 30 },
    { group: 'beds', online: true },
    { topic: '#' },
    { deviceId: '007', condition },
  ]
  const first = (index, fields) => index === 0 && fields
  const topicRules = { publish: ['a/%u'], subscribe: true, deny: ['a/x'] }
  const scope = { devices: ['pump'], deviceGroups: ['beds'] }
  return {
    roles: [
      {
        name: 'gardener',
        commands: {
          '*': {
            ...{ allowed: true, ...scope, fields: ['level'], maxValue: { level: 5 } },
            ...{ requireFor: true, requireApproval: true, approvers: ['admin'] },
          },
        },
        mqtt: { ...topicRules, broadFilters: true, fallback: topicRules },
        see: scope,
      },
    ],
    users: [
      { name: 'admin', role: 'admin' },
      { name: 'no', role: 'gardener', password: 'hush-password', mqttOnly: true },
    ],
    bridges: [
      {
        ...{ name: 'cloud', url: 'wss://127.0.0.1:9/mqtt?key=hush', username: 'shed', password: 'hush-bridge' },
        ...{ clientId: 'shed', caPem, certificatePem, privateKeyPem, protocolVersion: 5 },
        topics: [{ filter: '#', direction: 'out', qos: 0, localPrefix: 'up/', remotePrefix: 'shed/' }],
      },
    ],
    devices: [
      { id: '007', dialect: 'deiot', name: '1.10', groups: ['a\u009b2J\u202eb'] },
      { id: 'esp', dialect: 'homeassistant', discovered: 'homeassistant:esp', controls: { mist: null } },
      {
        ...{ id: 'plug', dialect: 'tasmota', topic: 'plug', carrier: 'pump' },
        controls: { fan: { type: 'switch', commandTopic: 'fan/set', on: 'on', off: 'no' } },
        readings: { wind: { topic: 'wind', unit: 'm/s' } },
        availability: [{ topic: 'up', field: 'a', online: 1, offline: '0', optional: true, settleSeconds: 2 }],
        availabilityMode: 'any',
      },
      {
        ...{ id: 'pump', dialect: 'deiot', name: 'Costs $${PRICE}', groups: ['beds'], token: 'hush-token' },
        topics: { publish: ['p/#'], subscribe: ['s/#'] },
        ...{ telemetryTopics: ['t/1', { topic: 't/2', as: 'second' }], timeField: 'at' },
        ...{ minCommandIntervalMs: 100, completeOn: 'ack', signCommands: true },
      },
    ],
    schemas: [{ type: 'config', properties: { mode: { enum: ['on', 'no', 0.5, null] } } }],
    policies: [{ type: 'config', maxRetries: 3, retryInterval: 2, exponentialBackoff: true }],
    defaultPolicy: { maxRetries: 1, retryInterval: 4, exponentialBackoff: false },
    schedules: actions.map((action, index) => ({
      ...{ name: `Job ${index}`, schedule: timings[index], ...action },
      ...first(index, { status: 'paused', onlyIf }),
    })),
    channels: [
      { name: 'bot', kind: 'telegram', token: '1:hush', chatId: '-007' },
      { name: 'hook', kind: 'webhook', default: true, ...actions.at(-1).webhook },
      {
        name: 'mail',
        kind: 'email',
        url: 'smtp://me:hush@127.0.0.1:9',
        from: 'a@example.com',
        to: ['b@example.com'],
        caPem,
      },
    ],
    alertRules: [
      {
        ...{ name: 'Dry', deviceId: 'pump', when: condition, for: 60, clearWhen: { ...condition, operator: '>' } },
        ...{ repeat: 600, channels: ['mail', 'hook'], message: '{{ device.id }}: dry' },
      },
      { name: 'Gone', deviceIds: ['pump', '007'], when: { offline: true }, for: 60, channels: ['hook'] },
      { name: 'Mute', group: 'beds', when: { silent: true }, for: 60 },
    ],
    reactions: actions.map((action, index) => ({
      ...{ name: `Job ${index}`, when: triggers[index], ...action },
      ...first(index, { status: 'paused', onlyIf, cooldown: 10 }),
    })),
  }
}
