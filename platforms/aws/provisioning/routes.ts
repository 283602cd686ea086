import type { CertificateAuthority } from '../../../access/certificates/authority.js'
import type { Api } from '../../../api/api.js'
import { listed, PAGING, pageRequest } from '../../../api/paging.js'
import { pageOf } from '../../../common/paging.js'
import { Closed } from '../../../common/shapes.js'
import { Type } from '../../../common/typebox.js'
import type { Enrolments } from './enrolments.js'
import { NewTemplate, type Template, type Templates } from './templates.js'

const tags = ['Provisioning']
const params = Type.Object({ name: Type.String() })

interface Parts {
  templates: Templates
  enrolments: Enrolments
  authority: CertificateAuthority
}

export function templateRoutes(app: Api, { templates, enrolments, authority }: Parts): void {
  const view = (template: Template): object => {
    const { name, deviceId, device, maxDevices, claimCertificate, createdAt } = template
    return { name, deviceId, device, maxDevices, devices: enrolments.countOf(template), claimCertificate, createdAt }
  }

  app.post(
    '/provisioning-templates',
    {
      config: { audit: { action: 'template.create' } },
      schema: { summary: "Add a provisioning template; its claim's key is shown this once", tags, body: NewTemplate },
    },
    async ({ body }, reply) => {
      const { template, claim } = await templates.create(body)
      reply.status(201)
      return { ...view(template), ...(claim && { claim: { ...claim, caPem: authority.caPem } }) }
    },
  )

  app.get(
    '/provisioning-templates',
    { schema: { summary: 'List provisioning templates', tags, querystring: Closed(PAGING) } },
    async ({ query }, reply) => listed(reply, pageOf(templates.all(), pageRequest(query))).map(view),
  )

  app.get(
    '/provisioning-templates/:name',
    { schema: { summary: 'Read a provisioning template', tags, params } },
    async ({ params }) => view(templates.get(params.name)),
  )

  app.delete(
    '/provisioning-templates/:name',
    {
      config: { audit: { action: 'template.delete' } },
      schema: { summary: "Delete a template and close its claim's connections. Its devices stay", tags, params },
    },
    async ({ params }) => view(await templates.remove(params.name)),
  )
}
