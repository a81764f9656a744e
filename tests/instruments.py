"""Small files in the makers' formats, which their libraries read but do not write."""

import itertools
import json
import struct
import zlib
from pathlib import Path
from xml.etree import ElementTree

import h5py
import imagecodecs
import numpy as np


def _nd2_value(name, value):
    """One entry of Nikon's binary metadata."""
    label = (name + "\0").encode("utf-16-le")
    kind = {bool: 1, int: 2, float: 6, str: 8, dict: 11}[type(value)]
    head = struct.pack("<BB", kind, len(name) + 1) + label
    if isinstance(value, dict):
        body = b"".join(itertools.starmap(_nd2_value, value.items()))
        length = len(head) + 12 + len(body)
        return head + struct.pack("<IQ", len(value), length) + body + bytes(8 * len(value))
    if isinstance(value, str):
        return head + (value + "\0").encode("utf-16-le")
    return head + struct.pack({1: "<?", 2: "<i", 6: "<d"}[kind], value)


def _nd2_loop(axis, count):
    if axis == "T":
        timing = {"dStart": 0.0, "dPeriod": 1500.0, "dDuration": 0.0}
        return {"eType": 1, "uLoopPars": {"uiCount": count, **timing}}
    if axis == "P":
        points = {f"i{n:010}": {"dPosName": f"ROI {n}"} for n in range(count)}
        return {"eType": 2, "uLoopPars": {"uiCount": count, "Points": points}}
    heights = {"dZLow": 0.0, "dZHigh": 0.5 * (count - 1), "dZStep": 0.5, "dZHome": 0.0}
    return {"eType": 4, "uLoopPars": {"uiCount": count, "iType": 0, **heights}}


def write_nd2(path, data, loops="T", *, acquired=None, packed=False, colour=False):
    """`data` is uint16, with an axis for each of `loops` (T, P or Z) and then C, Y and X.

    The voxels are 0.5 × 0.25 × 0.25 µm, 1.5 s apart, through an objective of NA 1.4 in oil. With
    `colour`, C is one camera's blue, green and red.
    """
    *counts, channels, height, width = data.shape
    indices = list(np.ndindex(*counts))[:acquired]
    experiment = {}
    for axis, count in reversed(list(zip(loops, counts, strict=True))):
        inner = {"ppNextLevelEx": {"i0000000000": experiment}} if experiment else {}
        experiment = _nd2_loop(axis, count) | inner
    sizes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * channels * width}
    sizes |= {"uiComp": channels, "uiBpcInMemory": 16, "uiBpcSignificant": 16}
    sizes |= {"uiSequenceCount": len(indices), "eCompression": 0 if packed else 2}
    planes = {f"a{n}": {"sDescription": f"dye {n}", "uiCompCount": 1} for n in range(channels)}
    if colour:
        planes = {"a0": {"sDescription": "camera", "uiCompCount": 3}}
    probe = {"m_EmissionSpectrum": {"pPoint": {"Point0": {"dWavelength": 520.0}}}}
    for plane in planes.values():
        plane["pFluorescentProbe"] = probe
    picture = {"dCalibration": 0.25, "bCalibrated": True, "dObjectiveNA": 1.4}
    picture |= {"dRefractIndex1": 1.515, "dObjectiveMag": 60.0}
    picture["sPicturePlanes"] = {
        "uiCount": len(planes),
        "uiCompCount": channels,
        "sPlaneNew": planes,
    }
    places = []
    with open(path, "wb") as file:

        def chunk(name, content, room=0):
            places.append(name + struct.pack("<QQ", file.tell(), len(content)))
            name = name.ljust(room, b"\0")
            file.write(struct.pack("<IIQ", 0x0ABECEDA, len(name), len(content)) + name + content)

        chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"))
        chunk(b"ImageAttributesLV!", _nd2_value("SLxImageAttributes", sizes))
        chunk(b"ImageMetadataSeqLV|0!", _nd2_value("SLxPictureMetadata", picture))
        if experiment:
            chunk(b"ImageMetadataLV!", _nd2_value("SLxExperiment", experiment))
        for number, index in enumerate(indices):
            frame = np.moveaxis(data[index], 0, -1).astype("<u2").tobytes()
            content = bytes(8) + (zlib.compress(frame) if packed else frame)
            chunk(b"ImageDataSeq|%d!" % number, content, 4072)
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", b"".join(places[1:]) + end)


CZI_XML = """<ImageDocument><Metadata><Information><Image><Dimensions><Channels>
<Channel Name="DAPI"><EmissionWavelength>465</EmissionWavelength>
<ExcitationWavelength>353</ExcitationWavelength><PinholeSizeAiry>0.8</PinholeSizeAiry>
<AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode></Channel>
<Channel Name="EGFP"><EmissionWavelength>509</EmissionWavelength></Channel></Channels>
<S><Scenes><Scene Index="0" Name="left"/><Scene Index="1" Name="right"/></Scenes></S></Dimensions>
<ObjectiveSettings><ObjectiveRef Id="Objective:2"/><RefractiveIndex>1.333</RefractiveIndex>
</ObjectiveSettings></Image><Instrument><Objectives>
<Objective Id="Objective:1"><LensNA>0.3</LensNA></Objective>
<Objective Id="Objective:2"><LensNA>1.2</LensNA></Objective></Objectives></Instrument></Information>
<Scaling><Items><Distance Id="X"><Value>1e-7</Value></Distance>
<Distance Id="Y"><Value>1e-7</Value></Distance><Distance Id="Z"><Value>4e-7</Value></Distance>
</Items></Scaling></Metadata></ImageDocument>"""


def _czi_encoded(plane, codec):
    if codec == 4:
        return imagecodecs.jpegxr_encode(plane, level=1.0)
    raw = (plane[..., ::-1] if plane.ndim == 3 else plane).tobytes()
    if codec == 6:
        apart = np.frombuffer(raw, "u1").reshape(-1, 2).T.tobytes()
        return b"\3\1\1" + imagecodecs.zstd_encode(apart)
    return {0: bytes, 2: imagecodecs.lzw_encode, 5: imagecodecs.zstd_encode}[codec](raw)


def write_czi(path, blocks, codec=0):
    """`blocks` are pairs of a plane and its start by letter, with a "scale", or two for Y and X."""
    with open(path, "wb") as file:

        def segment(name, content):
            at = file.tell()
            file.write(struct.pack("<16sqq", name, len(content), len(content)) + content)
            return at

        file.seek(32 + 512)
        entries = []
        for plane, start in blocks:
            stored, scale = {"X": plane.shape[1], "Y": plane.shape[0]}, start.get("scale", 1)
            scales = dict(zip("YX", np.broadcast_to(scale, 2), strict=True))
            pyramid = min(scales.values()) > 1
            kind = plane.itemsize - 1 + 3 * (plane.ndim == 3)
            entry = struct.pack("<2siqiiB5xi", b"DV", kind, file.tell(), 0, codec, int(pyramid), 7)
            for axis in "XYZCTSM":
                size = stored.get(axis, 1)
                spanned = round(size * scales[axis]) if axis in stored else 1
                entry += struct.pack("<4siifi", axis.encode(), start.get(axis, 0), spanned, 0, size)
            content = _czi_encoded(plane, codec)
            head = struct.pack("<iiq", 0, 0, len(content)) + entry.ljust(240, b"\0")
            segment(b"ZISRAWSUBBLOCK", head + content)
            entries.append(entry)
        xml = CZI_XML.encode()
        metadata = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
        listed = struct.pack("<i124x", len(entries)) + b"".join(entries)
        directory = segment(b"ZISRAWDIRECTORY", listed)
        file.seek(0)
        header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, directory, metadata, 0, 0)
        segment(b"ZISRAWFILE", header.ljust(512, b"\0"))


LIF_SETTINGS = """<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition
NumericalAperture="1.3" RefractionIndex="1.46" PinholeAiry="1"
EmissionWavelengthForPinholeAiryCalculation="580"><Spectro>
<MultiBand Channel="1" LeftWorld="410" RightWorld="450" DyeName="Leica/DAPI"/>
<MultiBand Channel="3" LeftWorld="560" RightWorld="600" DyeName=""/></Spectro>
<AotfList><Aotf><LaserLineSetting LaserLine="405" IntensityDev="2"/>
<LaserLineSetting LaserLine="552" IntensityDev="1"/>
<LaserLineSetting LaserLine="555" IntensityDev="0"/></Aotf></AotfList><DetectorList>
<Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/>
<Detector Channel="3" IsActive="1"/></DetectorList></ATLConfocalSettingDefinition></Attachment>"""


def write_lif(path, images):
    """`images` maps names to (data, axes), with axes among TZCYXS. Steps are 0.2 µm."""

    def add(parent, tags, **attributes):
        for tag in tags.split("/"):
            parent = ElementTree.SubElement(parent, tag)
        parent.attrib = {key: str(value) for key, value in attributes.items()}
        return parent

    def text(string):
        return struct.pack("<BI", 42, len(string)) + string.encode("utf-16-le")

    root = ElementTree.Element("LMSDataContainerHeader", Version="2")
    children, blocks = add(add(root, "Element", Name="project"), "Children"), b""
    for name, (data, axes) in images.items():
        element = add(children, "Element", Name=name)
        add(element, "Memory", Size=data.nbytes, MemoryBlockID=name)
        image = add(element, "Data/Image")
        image.append(ElementTree.fromstring(LIF_SETTINGS))
        description = add(image, "ImageDescription")
        channels, dimensions = add(description, "Channels"), add(description, "Dimensions")
        data = np.ascontiguousarray(data[..., ::-1] if "S" in axes else data)
        offsets = [0]
        for axis, size, stride in zip(axes, data.shape, data.strides, strict=True):
            if axis in "CS":
                offsets = range(0, size * stride, stride)
            else:
                span = {"Origin": 0, "Length": 2e-7 * (size - 1), "Unit": "m", "BitInc": 0}
                span |= {"DimID": " XYZT".index(axis), "NumberOfElements": size}
                add(dimensions, "DimensionDescription", BytesInc=stride, **span)
        for number, offset in enumerate(offsets):
            fields = dict.fromkeys(["DataType", "Min", "Max", "IsLUTInverted", "BitInc"], 0)
            fields |= dict.fromkeys(["NameOfMeasuredQuantity", "Unit", "LUTName"], "")
            fields |= {"ChannelTag": (3 - number) * ("S" in axes), "Resolution": 8 * data.itemsize}
            add(channels, "ChannelDescription", BytesInc=offset, **fields)
        blocks += struct.pack("<IIBQ", 112, 0, 42, data.nbytes) + text(name) + data.tobytes()
    header = text(ElementTree.tostring(root, "unicode"))
    path.write_bytes(struct.pack("<II", 112, len(header)) + header + blocks)


def write_matlab_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "title" else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_imaris(path, data):
    """`data` has axes TCZYX, and voxels of 2 × 0.5 × 0.5 µm."""

    def describe(group, **facts):
        for key, value in facts.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path, "w") as file:
        for level, time, channel in np.ndindex(2, *data.shape[:2]):
            name = f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}"
            volume = data[time, channel, :, :: level + 1, :: level + 1]
            file[f"{name}/Data"] = np.pad(volume, (0, 3))
            describe(
                file[name], **{f"ImageSize{a}": n for a, n in zip("ZYX", volume.shape, strict=True)}
            )
            about = file.require_group(f"DataSetInfo/Channel {channel}")
            describe(about, Name=f"dye {channel}", LSMEmissionWavelength="520 nm")
        ends = {f"ExtMax{n}": 1 + data.shape[-1 - n] * size for n, size in enumerate([0.5, 0.5, 2])}
        ends |= {f"ExtMin{n}": 1 for n in range(3)}
        describe(file.create_group("DataSetInfo/Image"), Unit="um", NumericalAperture=0.8, **ends)


def write_micromanager(data):
    """`data` is uint16 with axes position, Z, Y, X. Each position gets a file a_MMStack_Pos…"""
    count, depth, height, width = data.shape
    summary = {"MicroManagerVersion": "2", "Prefix": "a", "Frames": 1, "Positions": count}
    summary = json.dumps(summary | {"Slices": depth}).encode().ljust(128)
    names = [f"a_MMStack_Pos{n}.ome.tif" for n in range(count)]
    xml = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
    for n, name in enumerate(names):
        xml += f"""<Image ID="Image:{n}" Name="Pos{n}"><Pixels ID="Pixels:{n}" Type="uint16"
            DimensionOrder="XYZCT" SizeX="{width}" SizeY="{height}" SizeZ="{depth}" SizeC="1"
            SizeT="1" PhysicalSizeZ="0.5"><Channel ID="Channel:{n}" Name="GFP"/><TiffData>
            <UUID FileName="{name}">urn:uuid:{n}</UUID></TiffData></Pixels></Image>"""
    texts = (xml + "</OME>\0").encode().ljust(4096, b"\0") + b'{"a": 1}'
    for position, name in enumerate(names):
        index, size = 40 + len(summary) + len(texts), 2 * height * width
        starts = [index + 8 + 20 * depth + z * (162 + size) for z in range(depth)]
        content = b"II*\0" + struct.pack(
            "<9I", starts[0], 54773648, index, 0, 0, 0, 0, 2355492, 128
        )
        content += summary + texts + struct.pack("<II", 3453623, depth)
        content += b"".join(
            struct.pack("<5I", 0, z, 0, position, at) for z, at in enumerate(starts)
        )
        for plane, at, following in zip(data[position], starts, [*starts[1:], 0], strict=True):
            tags = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: at + 162, 277: 1}
            tags |= {278: height, 279: size, 284: 1, 296: 1}
            entries = [(code, 4, 1, value) for code, value in tags.items()]
            entries += [(270, 2, len(xml) + 7, 168), (51123, 2, 8, 168 + 4096)]
            content += struct.pack("<H", 13) + b"".join(
                struct.pack("<HHII", *e) for e in sorted(entries)
            )
            content += struct.pack("<I", following) + plane.tobytes()
        Path(name).write_bytes(content)
