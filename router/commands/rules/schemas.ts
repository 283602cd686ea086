import { Ajv, type ValidateFunction } from 'ajv'
import { Ajv2020 } from 'ajv/dist/2020.js'
import formats from 'ajv-formats'
import { messageOf, Refusal } from '../../../common/errors.js'
import type { JsonObject } from '../../../common/json.js'
import { Closed } from '../../../common/shapes.js'
import { printable, quote } from '../../../common/text.js'
import { Type } from '../../../common/typebox.js'
import { refusalFor } from '../../../common/validation.js'
import type { Change } from '../../../persistence/change.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { Table } from '../../../runtime/table.js'
import { checkType } from '../options.js'

const ROW = 'workspace'

/** `type` is the command type. The rest is JSON Schema for the payload. */
export type CommandSchema = JsonObject & { type: string }

export const CommandSchema = Type.Object({ type: Type.String() }, { additionalProperties: true })

export const SchemasEdit = Closed({
  schemas: Type.Array(Type.Unsafe<CommandSchema>(CommandSchema), {
    description: 'Each replaces the schema of its type',
  }),
})

function compile({ type, ...schema }: CommandSchema): ValidateFunction {
  // Strict about keywords, since a misspelt "maximum" would check nothing. It never coerces, fills in or removes.
  const options = {
    strictTypes: false,
    strictTuples: false,
    allowMatchingProperties: true,
    verbose: true,
    ownProperties: true,
    logger: false,
  } as const
  const ajv = String(schema.$schema).includes('2020-12') ? new Ajv2020(options) : new Ajv(options)
  formats.default(ajv)
  try {
    if (schema.$async) throw new Error('$async is not supported')
    const validate = ajv.compile({ ...schema, type: 'object' })
    // A $ref to itself compiles, and fails only when it is run.
    validate({})
    return validate
  } catch (error) {
    throw new Refusal('invalid_schema', `The schema for ${quote(type)} is not valid: ${printable(messageOf(error))}`, {
      type,
    })
  }
}

/** The payload schemas of command types. */
export class CommandSchemas {
  readonly #table: Table<CommandSchema[]>
  readonly #validators = new WeakMap<CommandSchema, ValidateFunction>()

  constructor(runtime: Runtime) {
    this.#table = new Table(runtime, 'command-schemas')
  }

  start(): Promise<void> {
    return this.#table.start()
  }

  get all(): CommandSchema[] {
    return this.#table.get(ROW) ?? []
  }

  check(type: string, payload: JsonObject): void {
    const schema = this.all.find((each) => each.type === type)
    if (!schema) return
    const validate = this.#validators.get(schema) ?? compile(schema)
    this.#validators.set(schema, validate)
    if (!validate(payload)) throw refusalFor(validate.errors ?? [], 'invalid_payload', 'The payload')
  }

  /** If one is bad, none is set. */
  set(schemas: CommandSchema[]): Promise<CommandSchema[]> {
    for (const schema of schemas) this.vet(schema, 'schemas.type')
    return this.#table.update(ROW, (old = []) => [
      ...new Map([...old, ...schemas].map((schema) => [schema.type, schema])).values(),
    ])
  }

  vet(schema: CommandSchema, field?: string): void {
    checkType(schema.type, field)
    this.#validators.set(schema, compile(schema))
  }

  /** Puts these in the place of all. Each has been vetted. */
  stage(change: Change, schemas: CommandSchema[]): void {
    this.#table.stage(change, ROW, schemas)
  }

  remove(type: string): Promise<CommandSchema[]> {
    return this.#table.update(ROW, (old = []) => old.filter((schema) => schema.type !== type))
  }
}
