-- The code that follows the generated tables VERSION, FIELDS and FORMATS. It knows nothing of
-- SBP-2: each frame's annotations say which format lies where, and what the frame is for.

local HEADER_SIZE = 8
local unpack = table.unpack or unpack
local protocols = {
  ieee1394 = Proto("ieee1394", "IEEE 1394"),
  sbp2 = Proto("sbp2", "Serial Bus Protocol 2"),
}
local failure = ProtoExpert.new("sbp2.failure", "Failure", expert.group.RESPONSE_CODE, expert.severity.WARN)
local outdated = ProtoExpert.new("sbp2.outdated", "This dissector is older than the file; run 'sbp2sim wireshark install'", expert.group.UNDECODED, expert.severity.WARN)
local cut = ProtoExpert.new("sbp2.cut", "This frame was cut short when it was saved; convert the trace again", expert.group.UNDECODED, expert.severity.WARN)
protocols.sbp2.experts = {failure, outdated, cut}

local function protocol_of(name)
  return name:match("^[^.]+")
end

local declared = {ieee1394 = {}, sbp2 = {}}
for name, about in pairs(FIELDS) do
  if about.type:match("^uint") then
    local radix = about.hex and base.HEX or base.DEC
    about.field = ProtoField[about.type](name, about.label, radix, about.names, nil, about.meaning)
  else
    about.field = ProtoField[about.type](name, about.label)
  end
  table.insert(declared[protocol_of(name)], about.field)
end
for name, protocol in pairs(protocols) do
  protocol.fields = declared[name]
end

-- For each transaction or request, the first frame of each of its parts. Wireshark dissects a
-- file once in order before it shows it, so later frames are known too.
local frames = {}
function protocols.sbp2.init()
  frames = {}
end

local function add_field(tree, range, entry)
  local about = FIELDS[entry.name]
  local first = math.floor(entry.at / 8)
  local size = math.floor((entry.at + entry.width + 7) / 8) - first
  if first + size > range:len() then
    return
  end
  local part = range:range(first, size)
  if about.type == "bytes" or entry.width > 32 then
    tree:add(about.field, part)
    return
  end
  local value = part:bitfield(entry.at % 8, entry.width)
  local item = tree:add(about.field, part, about.type == "uint64" and UInt64(value) or value)
  if entry.names and entry.names[value] and not about.names then
    item:append_text(" (" .. entry.names[value] .. ")")
  end
end

-- One function for each kind of annotation. Each takes the frame and the annotation's values.
local annotations = {}

function annotations.columns(frame, source, destination, protocol, info)
  local columns = frame.pinfo.cols
  columns.src, columns.dst, columns.protocol, columns.info = source, destination, protocol, info
end

function annotations.unknown(frame, name)
  frame.unknown[name] = true
end

local function add_format(frame, format, range)
  local tree = frame.tree(protocol_of(format.prefix), range)
  if FIELDS[format.prefix] then
    tree = tree:add(FIELDS[format.prefix].field, range)
  end
  for _, entry in ipairs(format.fields) do
    if not frame.unknown[entry.name] then
      add_field(tree, range, entry)
    end
  end
end

-- Bytes that are longer than their format hold it several times.
function annotations.format(frame, name, offset, length)
  local format, start = FORMATS[name], HEADER_SIZE + tonumber(offset)
  if not format then
    frame.tree("sbp2"):add_proto_expert_info(outdated)
    return
  end
  for at = 0, tonumber(length) - 1, format.size do
    add_format(frame, format, frame.tvb(start + at, math.min(format.size, tonumber(length) - at)))
  end
end

function annotations.self_id(frame, value)
  add_format(frame, FORMATS.SelfId, ByteArray.new(value):tvb("Self-ID")())
end

function annotations.bytes(frame, name, offset, length)
  if FIELDS[name] then
    local range = frame.tvb(HEADER_SIZE + tonumber(offset), tonumber(length))
    frame.tree(protocol_of(name)):add(FIELDS[name].field, range)
  end
end

function annotations.field(frame, name, value)
  local about = FIELDS[name]
  if about then
    if about.type ~= "string" then
      value = about.type == "uint64" and UInt64(value) or tonumber(value)
    end
    frame.tree(protocol_of(name)):add(about.field, frame.tvb(0, 0), value):set_generated()
  end
end

-- The frame belongs to `key`, as the part that `own` names, and links to those named after it.
function annotations.link(frame, key, own, ...)
  frames[key] = frames[key] or {}
  frames[key][own] = frames[key][own] or frame.pinfo.number
  for _, name in ipairs({...}) do
    local number = frames[key][name]
    if number and number ~= frame.pinfo.number then
      annotations.field(frame, name, number)
    end
  end
end

function annotations.failure(frame, text)
  frame.tree("sbp2"):add_proto_expert_info(failure, text)
end

function protocols.sbp2.dissector(tvb, pinfo, root)
  pinfo.cols.protocol = "SBP-2"
  if tvb:len() < math.max(tvb:reported_len(), HEADER_SIZE) then
    root:add(protocols.sbp2, tvb()):add_proto_expert_info(cut)
    return tvb:len()
  end
  local frame, trees = {tvb = tvb, pinfo = pinfo, unknown = {}}, {}
  local body_end = HEADER_SIZE + tvb(4, 4):uint()
  function frame.tree(name)
    trees[name] = trees[name] or root:add(protocols[name], tvb(0, body_end))
    return trees[name]
  end
  if tvb(0, 1):uint() ~= VERSION then
    frame.tree("sbp2"):add_proto_expert_info(outdated)
  elseif body_end < tvb:len() then
    for line in tvb:raw(body_end):gmatch("[^\n]+") do
      local values = {}
      for value in (line .. "\t"):gmatch("([^\t]*)\t") do
        table.insert(values, value)
      end
      local handle = annotations[table.remove(values, 1)]
      if handle then
        handle(frame, unpack(values))
      end
    end
  end
  return tvb:len()
end
