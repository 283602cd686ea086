import { checkSees } from '../../access/actors.js'
import { importDevices } from '../../access/device-import.js'
import { DeviceEdit, DeviceToken, groupName, NewDevice } from '../../access/devices.js'
import type { Device } from '../../access/principals.js'
import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Devices']
const params = Type.Object({ id: Type.String() })
const Filter = Closed({
  ...PAGING,
  group: Type.Optional(Type.String()),
  dialect: Type.Optional(Type.String()),
  online: Type.Optional(Type.Boolean()),
  controls: Type.Optional(Type.Boolean({ description: 'Whether it has a control that is more than a setting' })),
  search: Type.Optional(Type.String({ description: 'Part of an id, a name or a group' })),
})
const MAX_FILE_BYTES = 64 * 1024 * 1024
const ImportQuery = Closed({
  dryRun: Type.Optional(Type.Boolean()),
  dialect: Type.Optional(Type.String({ description: 'For the devices that name none' })),
})
const DeleteQuery = Type.Object({ shadows: Type.Optional(Type.Boolean({ description: 'Delete its shadows too' })) })
const NewToken = Closed({ token: Type.Optional(DeviceToken) })
const Certificate = Closed({ certificatePem: Type.Optional(Type.String({ description: 'One that the device has' })) })

function mentions({ name, label, groups }: Device, search: string): boolean {
  return [name, label ?? '', ...groups].some((text) => text.toLowerCase().includes(search))
}

export function deviceRoutes(app: Api, services: Services): void {
  const { devices, deviceViews, authority, shadows, audit, principals } = services
  const withToken = async ({ device, token }: { device: Device; token: string }): Promise<object> => ({
    ...(await deviceViews.of(device)),
    token,
  })

  app.post(
    '/devices',
    { schema: { summary: 'Add a device; its token is shown this once', tags, body: NewDevice } },
    async ({ body }, reply) => {
      reply.status(201)
      return withToken(await devices.create(body))
    },
  )

  app.post(
    '/devices/import',
    {
      bodyLimit: MAX_FILE_BYTES,
      config: { rawBody: true },
      schema: {
        summary: 'Add many devices from CSV or JSON, all or none; new tokens are shown this once',
        tags,
        querystring: ImportQuery,
      },
    },
    async ({ actor, query, body }, reply) => {
      const { readDeviceFile } = await import('../../access/device-file.js')
      const { rows, warnings } = Buffer.isBuffer(body) ? await readDeviceFile(body) : { rows: [], warnings: [] }
      const imported = await importDevices(services, rows, { ...query, actor: actor.name })
      reply.status(query.dryRun ? 200 : 201)
      return { created: imported.length, devices: imported, warnings, dryRun: query.dryRun }
    },
  )

  app.get(
    '/devices',
    { config: { access: 'user' }, schema: { summary: 'List devices', tags, querystring: Filter } },
    ({ actor, query }, reply) => {
      const { group, dialect, online, controls } = query
      const search = query.search?.trim().toLowerCase()
      const found = devices
        .all()
        .filter((device) => actor.role?.sees(device.name))
        .filter((device) => group === undefined || device.groups.includes(groupName(group)))
        .filter((device) => dialect === undefined || device.dialect === dialect)
        .filter((device) => online === undefined || deviceViews.isOnline(device) === online)
        .filter((device) => controls === undefined || deviceViews.hasControls(device) === controls)
        .filter((device) => !search || mentions(device, search))
      return Promise.all(listed(reply, pageOf(found, pageRequest(query))).map((device) => deviceViews.of(device)))
    },
  )

  app.get(
    '/devices/:id',
    { config: { access: 'user' }, schema: { summary: 'Read a device', tags, params } },
    ({ actor, params }) => {
      checkSees(actor, params.id)
      return deviceViews.of(devices.get(params.id))
    },
  )

  app.patch(
    '/devices/:id',
    { schema: { summary: 'Change a device', tags, params, body: DeviceEdit } },
    async ({ params, body }) => deviceViews.of(await devices.edit(params.id, body)),
  )

  app.delete(
    '/devices/:id',
    { schema: { summary: 'Delete a device and end its connections', tags, params, querystring: DeleteQuery } },
    async ({ actor, params: { id }, query }) => {
      // Whoever kept the shadows at first may still have them go.
      const isLeftover = query.shadows && !principals.device(id) && (await shadows.allOf(id)).length > 0
      const view = isLeftover ? { id } : await deviceViews.of(await devices.remove(id))
      // After the device, which would act on their loss or write them again. One that cannot go is counted as kept.
      const doomed = query.shadows ? await shadows.allOf(id) : []
      const outcomes = await Promise.allSettled(doomed.map((shadow) => shadows.delete(shadow)))
      const deleted = outcomes.filter(({ status }) => status === 'fulfilled').length
      if (deleted > 0)
        await audit.record({ actor: actor.name, action: 'shadow.delete', target: id, details: { deleted } })
      return { ...view, shadows: { deleted, kept: (await shadows.allOf(id)).length } }
    },
  )

  app.post(
    '/devices/:id/token',
    { schema: { summary: "Replace a device's token", tags, params, body: NewToken } },
    async ({ params, body }) => withToken(await devices.replaceToken(params.id, body.token)),
  )

  app.post(
    '/devices/:id/certificate',
    {
      schema: {
        summary: "Issue or register a device's certificate, replacing the last",
        tags,
        params,
        body: Certificate,
      },
    },
    async ({ params: { id }, body: { certificatePem } }) => ({
      ...(await (certificatePem === undefined
        ? devices.issueCertificate(id)
        : devices.registerCertificate(id, certificatePem))),
      caPem: authority.caPem,
    }),
  )

  app.delete(
    '/devices/:id/certificate',
    { schema: { summary: "Withdraw a device's certificate", tags, params } },
    async ({ params }) => deviceViews.of(await devices.removeCertificate(params.id)),
  )
}
